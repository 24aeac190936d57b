import pytest

from daskketch.sources.memory import source as memory


@pytest.fixture
def small_pieces(monkeypatch):
    """Tables and streams are read 70 rows at a time, as large ones are in larger pieces."""
    monkeypatch.setattr(memory, "PIECE_ROWS", 70)
