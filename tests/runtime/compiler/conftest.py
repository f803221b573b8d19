import pytest


@pytest.fixture(autouse=True)
def _always_compiled(unbatched):
    """Auto-batching would answer before anything was compiled."""
