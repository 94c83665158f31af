"""The former name of `shared_factor`."""

from .drem.elimination import shared_factor

robust_information = shared_factor
