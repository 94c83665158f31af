"""The scenarios and the record that ship with the package. Loads no JAX."""

from pathlib import Path


def bundled_files() -> dict[str, Path]:
    paths = sorted(Path(__file__).parent.iterdir())
    return {path.stem: path for path in paths if path.suffix in (".toml", ".csv")}


def bundled_scenarios() -> dict[str, Path]:
    return {name: path for name, path in bundled_files().items() if path.suffix == ".toml"}
