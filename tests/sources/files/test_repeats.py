import random

import pytest

from despd_stream.errors import FileError
from despd_stream.sources.files.formats import delimited
from despd_stream.sources.files.stream import repeats
from tests.sources.files.samples import read_paths

STRIKES = range(5000, 5100, 5)
TIMED = "time,root,expiry,strike,right,bid,ask\n"
UNTIMED = "expiry,strike,right,bid,ask\n"


def chain(start, bid, expiry="2024-03-15", strikes=STRIKES):
    return "".join(f"{start}{expiry},{strike},P,{bid},99\n" for strike in strikes)


def test_optionsdx_with_a_third_friday_listed_twice_is_refused_on_each_date(read):
    text = "[QUOTE_READTIME],[EXPIRE_DATE],[C_BID],[C_ASK],[STRIKE],[P_BID],[P_ASK]\n" + "".join(
        f"2024-03-0{day} 16:00,2024-03-{expiry},{bid},9,{strike},{bid},9\n"
        for day in (4, 5)
        for expiry, bid, strikes in ((15, 1, STRIKES), (15, 2, STRIKES[::4]), (22, 3, STRIKES))
        for strike in strikes
    )
    reading = read(text)
    assert {event.expiry for event in reading.events} == {"2024-03-22"}
    assert reading.bad_rows == 2 * 25


@pytest.mark.parametrize("root", ["", "SPX,"])
@pytest.mark.parametrize("size", [50, 1 << 20])
def test_a_timed_snapshot_that_lists_most_contracts_twice_is_refused(read, monkeypatch, root, size):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 10 * size)
    monkeypatch.setattr(repeats, "_MOST_HASHES", size)
    text = TIMED.replace("root,", "root," * bool(root)) + "".join(
        chain(f"2024-03-05 10:0{minute},{root}", bid) for minute, bid in ((0, 1), (1, 2), (1, 3), (2, 4))
    )
    reading = read(text)
    assert {event.bid for event in reading.events} == {1, 4}
    assert reading.bad_rows == 40
    with pytest.raises(FileError, match="line 22: this expiry lists"):
        read(text, strict=True)


def test_files_that_clash_are_refused_and_identical_ones_are_not(write):
    paths = [write(UNTIMED + chain("", bid), f"{name}.csv") for name, bid in (("a", 1), ("b", 1), ("c", 2))]
    assert "replaced" not in read_paths(paths[:2], as_of="2024-03-05", strict=True).report
    with pytest.raises(FileError, match=r"b\.csv: no row can be used; line 2: .*c\.csv quotes the same"):
        read_paths(paths[1:], as_of="2024-03-05")


@pytest.mark.parametrize("names", [("2024-03-08", "2024-03-09"), ("2024-03-08_1800", "2024-03-08_1900")])
def test_of_downloads_stamped_with_one_close_the_later_stands(write, names):
    paths = [write(UNTIMED + chain("", bid), f"{name}.csv") for bid, name in enumerate(names)]
    reading = read_paths(paths, as_of="filename", strict=True)
    assert reading.events[-1].bid == 1
    assert f"{names[0]}.csv: 20 quotes replaced" in reading.report


@pytest.mark.parametrize("per_second", [3, 15, 100])
def test_ticks_with_rounded_times_are_all_kept_in_order(read, per_second):
    choose = random.Random(0).choice
    ticks = [(number // per_second, choose(STRIKES), number / 100) for number in range(30 * per_second)]
    text = TIMED + "".join(chain(f"2024-03-05 10:00:{at:02},SPX,", bid, strikes=[strike]) for at, strike, bid in ticks)
    reading = read(text, strict=True)
    assert [event.bid for event in reading.events] == [bid for _, _, bid in ticks]
    assert f"{len(ticks) - len({tick[:2] for tick in ticks}):,} quotes replaced" in reading.report


def test_a_burst_among_ticks_is_not_taken_for_a_snapshot(read):
    quiet = "".join(chain(f"2024-03-05 10:00:0{second},SPX,", second, strikes=[5000]) for second in range(1, 6))
    burst = chain("2024-03-05 10:00:06,SPX,", 1) + chain("2024-03-05 10:00:06,SPX,", 2)
    assert len(read(TIMED + quiet + burst, strict=True).events) == 45
