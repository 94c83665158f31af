"""The scenarios and the record that ship with the package. Loads no JAX."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def bundled_files() -> dict[str, Path]:
    return {
        path.stem: path for path in sorted(_FOLDER.iterdir()) if path.suffix in (".toml", ".csv")
    }


def bundled_scenarios() -> dict[str, Path]:
    return {name: path for name, path in bundled_files().items() if path.suffix == ".toml"}
