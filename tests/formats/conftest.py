import pytest

from labctl.formats import Layout, read_file


@pytest.fixture
def load(tmp_path):
    def load(name, content, columns=None, **layout):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_file(tmp_path / name, columns, Layout(**layout))

    return load
