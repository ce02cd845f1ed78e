import pytest

from tvmodel.io import read


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def load():
    """Read a whole source: its headers, its rows, and its notes as one string."""

    def load(source, **options):
        file = read(source, **options)
        relation, notes = file.scan(file.columns)
        return file.columns, relation.fetchall(), " ".join(notes)

    return load
