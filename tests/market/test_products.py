import pickle
from datetime import UTC, date, datetime, time

import pytest

from despd_stream.market.calendar import from_ns
from despd_stream.market.products import ProductTable, index_name, root_for
from despd_stream.market.settings import ProductSettings


def schedule(table, root, expiry):
    day = date.fromisoformat(expiry)
    return [f"{from_ns(ts):%m-%d %H:%M}" for ts in (table.last_trading_ns(root, day), table.settlement_ns(root, day))]


@pytest.mark.parametrize(
    ("root", "expiry", "expected"),
    [
        ("SPXW", "2024-03-15", ["03-15 16:00", "03-15 16:00"]),
        ("SPX", "2024-03-15", ["03-14 17:00", "03-15 09:30"]),
        ("SPXW", "2023-11-24", ["11-24 13:00", "11-24 13:00"]),
        ("SPX", "2013-06-22", ["06-20 17:00", "06-21 09:30"]),
        ("SPX", "2025-06-20", ["06-18 17:00", "06-20 09:30"]),
        ("VIXW", "2024-03-27", ["03-26 17:00", "03-27 09:30"]),
    ],
)
def test_last_trading_and_settlement_follow_the_root_and_the_calendar(root, expiry, expected):
    assert schedule(ProductTable(), root, expiry) == expected


def test_only_an_unknown_root_warns_of_american_exercise():
    table = ProductTable()
    assert "American exercise" in table.get("AAPL").warning
    for root in ("SPX", "SPXW", "XSP", "NDX", "NDXP", "RUT", "RUTW", "VIX", "VIXW"):
        assert table.get(root).warning is None


def test_a_configured_root_takes_the_times_of_its_settlement_style():
    table = ProductTable({"djx": ProductSettings(settlement="am")})
    assert schedule(table, "DJX", "2024-03-15") == ["03-14 17:00", "03-15 09:30"]
    assert table.get("DJX").known


def test_an_override_changes_only_what_it_names():
    product = ProductTable({"SPXW": ProductSettings(last_trading_time=time(15, 55))}).get("SPXW")
    assert (product.last_trading_time, product.settlement_time, product.underlying) == (time(15, 55), time(16), "SPX")


@pytest.mark.parametrize("ticker", ["^SPX", "$SPX.X", "I:SPX", "_spx", "^GSPC", "SPX Index"])
def test_vendors_marks_are_stripped_from_an_index(ticker):
    assert index_name(ticker) == "SPX"


@pytest.mark.parametrize(
    ("index", "expiry", "root"),
    [
        ("SPX", "2024-03-15", "SPX"),
        ("SPX", "2024-03-22", "SPXW"),
        ("NDX", "2024-03-22", "NDXP"),
        ("VIX", "2024-03-20", "VIX"),
        ("VIX", "2024-03-27", "VIXW"),
        ("VIX", "2024-06-18", "VIX"),
        ("VIX", "2022-03-15", "VIX"),
        ("SPY", "2024-03-22", "SPY"),
    ],
)
def test_an_index_has_one_root_for_monthly_expiries_and_one_for_the_rest(index, expiry, root):
    assert root_for(index, date.fromisoformat(expiry)) == root


@pytest.mark.parametrize("root", ["SPY", "QQQ", "IWM"])
def test_the_most_traded_funds_are_american_and_stay_so_when_their_times_are_changed(root):
    product = ProductTable().get(root)
    assert (product.exercise, product.tick, product.warning) == ("american", 0.01, None)
    assert schedule(ProductTable(), root, "2023-11-24") == ["11-24 13:00", "11-24 13:00"]
    assert ProductTable({root: ProductSettings(settlement="PM")}).get(root).exercise == "american"


@pytest.mark.parametrize(
    ("root", "premium"),
    [("BTC.OKX", "coin"), ("BTC_UM.OKX", "cash"), ("DOGE.BINANCE", "cash"), ("ETH.BYBIT", "cash")],
)
def test_a_coins_root_names_its_venue_which_settles_on_a_sunday_too(root, premium):
    assert ProductTable().get(root).premium == premium
    assert schedule(ProductTable(), root, "2025-05-11") == ["05-11 04:00", "05-11 04:00"]


def test_the_time_of_one_expiry_leaves_the_root_unknown_and_reaches_another_process():
    table = ProductTable()
    table.set_settlement("ESX", date(2025, 5, 16), datetime(2025, 5, 16, 9, 15, tzinfo=UTC))
    table = pickle.loads(pickle.dumps(table))
    assert schedule(table, "ESX", "2025-05-16") == ["05-16 05:15", "05-16 05:15"]
    assert schedule(table, "ESX", "2025-05-23") == ["05-23 16:00", "05-23 16:00"]
    assert table.get("ESX").exercise == "unknown"


def test_a_year_without_known_holidays_is_pointed_out():
    table = ProductTable()
    assert "holidays of nse in 2060 are not known" in table.warning("NIFTY", date(2060, 3, 30))
    assert table.warning("NIFTY", date(2026, 3, 31)) is None
    assert not table.venue("NIFTY").is_session(date(2026, 1, 26))
