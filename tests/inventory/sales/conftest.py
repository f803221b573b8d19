import pytest


@pytest.fixture
def write(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "sales.csv").write_bytes(text.encode(encoding))
        return tmp_path / "sales.csv"

    return save
