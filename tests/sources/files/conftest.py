import pytest

from tests.sources.files.samples import read_paths


@pytest.fixture
def write(tmp_path):
    def write(content, name="quotes.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    def read(content, name="quotes.csv", **options):
        return read_paths([write(content, name)], **options)

    return read
