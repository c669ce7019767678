from datetime import date, datetime

import pytest

from despd_stream.market.products import ProductTable
from despd_stream.market.settings import ProductSettings
from despd_stream.market.venues import find_venue


def at(text):
    return int(datetime.fromisoformat(text).timestamp()) * 10**9


@pytest.mark.parametrize(
    ("root", "expiry", "settles"),
    [
        ("BTC.DERIBIT", "2023-12-24", "2023-12-24T08:00Z"),
        ("BTC.DERIBIT", "2023-12-25", "2023-12-25T08:00Z"),
        ("AVAX_USDC", "2025-12-25", "2025-12-25T08:00Z"),
        ("NIFTY", "2022-03-31", "2022-03-31T15:30+05:30"),
        ("NIFTY", "2022-04-14", "2022-04-13T15:30+05:30"),
        ("NIFTY", "2040-12-27", "2040-12-27T15:30+05:30"),
        ("OESX", "2023-07-21", "2023-07-21T12:00+02:00"),
        ("OESX", "2023-12-15", "2023-12-15T12:00+01:00"),
        ("KOSPI", "2011-03-10", "2011-03-10T15:00+09:00"),
        ("KOSPI", "2024-03-14", "2024-03-14T15:30+09:00"),
    ],
)
def test_a_built_in_product_settles_on_its_venues_clock(root, expiry, settles):
    assert ProductTable().settlement_ns(root, date.fromisoformat(expiry)) == at(settles)


@pytest.mark.parametrize(
    ("venue", "moment", "trade_date", "is_trading"),
    [
        ("deribit", "2023-12-23T12:10Z", "2023-12-23", True),
        ("korea", "2011-02-16T09:00:10+09:00", "2011-02-16", True),
        ("korea", "2025-07-04T22:00+09:00", "2025-07-07", True),
        ("korea", "2025-07-05T12:00+09:00", "2025-07-07", False),
        ("nse", "2022-03-28T10:47+05:30", "2022-03-28", True),
        ("nse", "2022-03-28T20:00+05:30", "2022-03-28", False),
        ("eurex", "2023-12-25T10:00+01:00", "2023-12-27", False),
        ("XLON", "2024-07-04T10:00+01:00", "2024-07-04", True),
        ("CMES", "2024-07-07T18:00-05:00", "2024-07-08", True),
    ],
)
def test_an_instant_has_a_trade_date_and_is_in_trading_hours_or_not(venue, moment, trade_date, is_trading):
    found = find_venue(venue)
    assert found.trade_date(at(moment)) == date.fromisoformat(trade_date)
    assert found.is_trading(at(moment)) is is_trading


def test_only_an_always_open_book_outlives_midnight():
    before, after = at("2024-03-04T23:59Z"), at("2024-03-05T00:01Z")
    assert find_venue("deribit").book_bounds(before)[1] > after + 365 * 86400 * 10**9
    assert find_venue("XLON").book_bounds(before)[1] < after


@pytest.mark.parametrize(
    ("venue", "downloaded", "quoted"),
    [
        ("deribit", "2023-12-24T03:00Z", "2023-12-24T03:00Z"),
        ("nse", "2022-03-28T10:47+05:30", "2022-03-28T10:47+05:30"),
        ("nse", "2022-03-27T11:00+05:30", "2022-03-25T15:30+05:30"),
        ("eurex", "2023-07-11T03:00+02:00", "2023-07-10T17:30+02:00"),
    ],
)
def test_a_download_outside_the_hours_holds_the_last_close(venue, downloaded, quoted):
    assert find_venue(venue).download_stamp(at(downloaded)) == at(quoted)


def test_any_calendar_code_makes_a_venue_that_knows_its_short_days():
    table = ProductTable({"ESX": ProductSettings(venue="xlon")})
    assert table.settlement_ns("ESX", date(2024, 12, 20)) == at("2024-12-20T16:30Z")
    assert table.settlement_ns("ESX", date(2024, 12, 24)) == at("2024-12-24T12:30Z")


@pytest.mark.parametrize(
    ("given", "choices"),
    [({"venue": "moon"}, "us, deribit, .*nse, eurex, korea.*XLON"), ({"exercise": "asian"}, "european.*american")],
)
def test_an_unknown_venue_or_style_lists_the_choices(given, choices):
    with pytest.raises(ValueError, match=choices):
        ProductSettings(**given)
