from ..estimator import Estimator
from ..presets import preset


def resolve_estimator(text: str) -> Estimator:
    """A preset's name, or the path of a TOML file."""
    return preset(text)
