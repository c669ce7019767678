import pytest

from despd_stream.sources.live import batching, connections, deribit, supervisor, thetadata
from tests.sources.live.harness import STAND_INS, Day


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(supervisor, "_FIRST_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(supervisor, "_WATCH_SECONDS", 0.02)
    monkeypatch.setattr(batching, "_HEARTBEAT_SECONDS", 0.03)
    monkeypatch.setattr(connections, "_FIRST_WAIT_SECONDS", 0.04)
    for module in (deribit, thetadata):
        monkeypatch.setattr(module, "_UPKEEP_SECONDS", 0.02)
    # No test is about this deadline, and a loaded machine could miss it.
    monkeypatch.setattr(thetadata, "_REPLY_SECONDS", 60)


@pytest.fixture(params=STAND_INS)
async def day(request, monkeypatch):
    async with STAND_INS[request.param]() as vendor:
        vendor.keep_alive_seconds = 0.02
        for name, value in vendor.environment.items():
            monkeypatch.setenv(name, value)
        yield Day(vendor)
