import time
from datetime import datetime

import pytest

from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.monitoring.metrics import Metrics


@pytest.mark.parametrize(
    ("root", "expiry", "now", "expected"),
    [
        ("SPX", "2025-05-16", "2025-05-15T10:00-04:00", 1),
        ("SPX", "2025-05-16", "2025-05-15T09:00-04:00", 0),
        pytest.param("SPX", "2025-05-16", "2025-05-16T10:00-04:00", 0, id="awaits its settlement"),
        ("SPXW", "2025-05-16", "2025-05-16T10:00-04:00", 1),
        pytest.param("SPXW", "2025-05-30", "2025-05-26T10:00-04:00", 0, id="a holiday"),
        pytest.param("SPXW", "2025-12-05", "2025-11-28T14:00-05:00", 0, id="a half day"),
        pytest.param("BTC_USDC", "2025-05-30", "2025-05-25T03:00+00:00", 1, id="Sunday on Deribit"),
    ],
)
def test_a_maturity_is_trading_in_its_venues_hours_until_its_last_trade(monkeypatch, root, expiry, now, expected):
    metrics = Metrics([], ProductTable())
    metrics.restored(f"{root}:{expiry}")
    monkeypatch.setattr(time, "time_ns", lambda: to_ns(datetime.fromisoformat(now)))
    assert metrics.registry.get_sample_value("despd_maturity_trading", {"root": root, "expiry": expiry}) == expected
