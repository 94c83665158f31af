"""Fast code, made from any JAX function, so a user's stage is served as well as ours.

Everything here reads *jaxprs*, JAX's record of a traced function. `jaxprs` explains their terms.
Start with `c`, which translates a jaxpr to C. `runs` has such C compute many runs on a CPU, `cuda`
does so on a GPU, and `streams` takes it over rows of data. `batching` is the plain way, by XLA.
"""

from .batching import batched, on_cpu
from .runs import native_runs
from .switch import rewrites_are_on, use_rewrites

__all__ = ["batched", "native_runs", "on_cpu", "rewrites_are_on", "use_rewrites"]
