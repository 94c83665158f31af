import pytest

from regen_jax.logs import read_log


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Reads text or bytes as if they were a file's content."""
    folder = tmp_path_factory.mktemp("logs")

    def read_content(content, name="log.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, **options)

    return read_content
