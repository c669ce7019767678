import pytest

from despd_stream.store.memory import MemoryStore


@pytest.fixture
def view():
    return MemoryStore()
