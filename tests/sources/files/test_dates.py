from datetime import UTC, date, datetime, time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.sources.files.dates import parse_day, parse_moment

DAYS = st.dates(date(1990, 1, 1), date(2060, 12, 31))
UNAMBIGUOUS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y", "%a %b %d %Y", "%B %d, %Y", "%d%b%Y"]


@given(DAYS, st.sampled_from(UNAMBIGUOUS))
def test_unambiguous_spellings_need_no_order(day, spelling):
    assert parse_day(day.strftime(spelling), None) == day


@given(DAYS, st.sampled_from([("%m/%d/%Y", "mdy"), ("%d/%m/%y", "dmy"), ("%y-%m-%d", "ymd")]))
def test_numeric_spellings_follow_the_order(day, form):
    assert parse_day(day.strftime(form[0]), form[1]) == day


@pytest.mark.parametrize(
    "text",
    [
        "1709671500",
        "1.709671500e+18",
        "1709671500000",
        "1709671500000000000",
        "2024-03-05T20:45:00Z",
        "3/5/2024 3:45:00 PM -05:00",
    ],
)
def test_spellings_with_a_zone_name_the_same_instant(text):
    assert datetime.combine(*parse_moment(text, "mdy")) == datetime(2024, 3, 5, 20, 45, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "clock"),
    [("45356.65625", time(15, 45)), ("20240305154500", time(15, 45)), ("Mar 5 2024 12:05 am", time(0, 5))],
)
def test_spellings_without_a_zone_keep_their_clock(text, clock):
    assert parse_moment(text, None) == (date(2024, 3, 5), clock)


@pytest.mark.parametrize(
    "text",
    [
        "01/02/2024",
        "2024-02-30",
        "Mar 22",
        "45:01.1",
        "20:01.1",
        "1.70967E+09",
        "2024-03-05 15:45 XYZ",
        "17",
        "#####",
        "3-04-0019 16:15",
    ],
)
def test_what_is_damaged_or_incomplete_is_refused(text):
    with pytest.raises(ValueError, match="not a date"):
        parse_moment(text, None)


@given(st.text() | st.text("0123456789-/:. TZ+marpm"))
def test_any_text_gives_a_plausible_moment_or_a_value_error(text):
    try:
        day, clock = parse_moment(text, "mdy")
    except ValueError:
        return
    assert 1970 <= day.year < 2100 if day else clock is not None
