import io
from datetime import date, datetime

import pandas as pd
import polars as pl
import pytest

from despd_stream import DespdError, chains_from_frame, read_chains
from tests.sources.files.samples import CLEAN, HEADER

pytestmark = pytest.mark.filterwarnings("ignore:.*without a zone")

WEEKLY, MONTHLY = ("SPXW", date(2024, 3, 22)), ("SPX", date(2024, 4, 19))
FRAMES = {
    "polars": lambda text: pl.read_csv(text.encode(), try_parse_dates=True),
    "lazy polars": lambda text: pl.scan_csv(text.encode()),
    "pandas": lambda text: pd.read_csv(io.StringIO(text), parse_dates=["time", "expiry"]),
    "indexed pandas": lambda text: pd.read_csv(io.StringIO(text)).set_index(["expiry", "strike"]),
}


def quotes(chain):
    return list(zip(chain.strike, chain.is_call, chain.bid, chain.ask, strict=True))


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_a_frame_gives_a_chain_per_maturity(make):
    chains = chains_from_frame(make(CLEAN.replace(",0,", ",,")))
    assert list(chains) == [WEEKLY, MONTHLY]
    assert quotes(chains[WEEKLY]) == [(4000, False, 0, 0.05), (4000, True, 1080.5, 1084.25)]
    # The clocks go forward in between.
    assert chains[WEEKLY].years * 365 * 24 == pytest.approx(17 * 24 + 0.25 - 1)


def test_arguments_supply_what_the_frame_lacks():
    frame = pd.DataFrame({"K": [5000], "cp": ["call"], "geld": [1.0], "ask": [2.0]})
    with pytest.raises(DespdError, match="as-of"):
        chains_from_frame(frame, expiry=WEEKLY[1], columns={"bid": "geld"})
    as_of = datetime(2024, 3, 22, 19)
    chains = chains_from_frame(
        frame, root="XSP", expiry=WEEKLY[1], as_of=as_of, timezone="UTC", columns={"bid": "geld"}
    )
    assert chains["XSP", WEEKLY[1]].years * 365 * 24 == pytest.approx(1)


def test_the_last_snapshot_keeps_resting_quotes_but_not_yesterdays_or_expired_ones():
    rows = [("21 15:00", 1, 1), ("22 10:00", 2, 2), ("22 10:00", 3, 3), ("22 15:00", 3, 4), ("22 16:00", 3, 5)]
    text = HEADER + "".join(f"2024-03-{time},SPXW,2024-03-22,{strike},C,{bid},9,\n" for time, strike, bid in rows)
    chain = chains_from_frame(pl.read_csv(text.encode()))[WEEKLY]
    assert quotes(chain) == [(2, True, 2, 9), (3, True, 4, 9)]
    assert list(chain.age) == [5 * 3600, 0]


def test_a_bad_row_is_a_warning_or_with_strict_an_error():
    frame = pd.read_csv(io.StringIO(CLEAN.replace("88.1", "oops")))
    with pytest.warns(UserWarning, match="line 3: bid 'oops'"):
        assert list(chains_from_frame(frame)) == [WEEKLY]
    with pytest.raises(DespdError, match="oops"):
        chains_from_frame(frame, strict=True)


def test_every_assumption_is_a_warning_and_none_is_made_of_a_frame_that_needs_none(recwarn):
    chains_from_frame(pl.read_csv(CLEAN.replace(":00,", ":00-05:00,").encode()))
    assert not recwarn.list
    chains_from_frame(pl.read_csv(CLEAN.replace("SPXW", "SPX").replace("04-19", "02-16").encode()))
    told = "\n".join(str(warning.message) for warning in recwarn)
    assert all(
        words in told for words in ("New York", "may be SPXW's", "expired at the time of the quotes: SPX 2024-02")
    )
    assert {warning.filename for warning in recwarn} == {__file__}


def test_read_chains_takes_the_flags_of_fit_and_passes_on_the_underlyings_price(write):
    later = CLEAN.removeprefix(HEADER).replace("15:45", "15:50").replace("5070.25", "5071")
    path = write(CLEAN + later + "2024-03-05 15:51:00,SPXW,2024-03-22,4000,P,0,0.1,\n")
    assert [chain.spot for chain in read_chains(str(path)).values()] == [5071, 5071]
    assert read_chains([path], at="2024-03-05 15:47", only="SPX")[MONTHLY].spot == 5070.25
    assert read_chains(path, products={"SPX": {"exercise": "american"}})[MONTHLY].exercise == "american"
    with pytest.raises(DespdError, match="choose from call, put"):
        read_chains(path, right="C")


def test_something_else_than_a_frame_is_a_type_error():
    with pytest.raises(TypeError, match="not dict"):
        chains_from_frame({})
