"""The former home of these names."""

from .digest import Digest, estimator_probe, has_users_code, package_of, step_digest, traced_digest

__all__ = ["estimator_probe", "has_users_code", "package_of", "step_digest", "traced_digest"]
cache_key_of = Digest.cache_key
