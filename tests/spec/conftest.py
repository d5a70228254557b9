import pytest

from dfield import load_spec


@pytest.fixture
def load(tmp_path):
    """Saves text or bytes as a spec file and loads it."""

    def load(content):
        path = tmp_path / "field.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_spec(path)

    return load
