import pytest

import hestonjax as hj


@pytest.fixture
def read(tmp_path):
    def read(content, name="quotes.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hj.read_quotes(path, **options)

    return read
