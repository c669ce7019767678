import pytest

from despd_stream.errors import FileError


def table(*times, name="time"):
    rows = [f"{time},SPXW,2025-12-19,{4000 + index},C,1,2\n" for index, time in enumerate(times)]
    return f"{name},root,expiry,strike,right,bid,ask\n" + "".join(rows)


def times(reading):
    return [event.time[:16] for event in reading.events]


def test_times_without_a_zone_are_new_yorks_on_both_sides_of_a_clock_change(read):
    local = read(table("2024-03-08 10:00", "2024-03-11 10:00"))
    assert local.events == read(table("2024-03-08T15:00:00Z", "2024-03-11T14:00:00Z")).events
    assert "New York" in local.report


def test_timezone_applies_only_to_times_that_name_none(read):
    reading = read(table("2024-03-08 10:00", "2024-03-08 12:00-05:00"), timezone="America/Chicago")
    assert times(reading) == ["2024-03-08 11:00", "2024-03-08 12:00"]


def test_a_column_named_for_utc_is_in_utc(read):
    assert times(read(table("2024-03-08 15:00", name="timestamp_utc"))) == ["2024-03-08 10:00"]


def test_an_unknown_zone_is_an_error(read):
    with pytest.raises(FileError, match="--timezone Mars"):
        read(table("2024-03-08 10:00"), timezone="Mars")


@pytest.mark.parametrize("midnight", ["", " 00:00:00", "T00:00:00Z"])
def test_a_date_means_its_close_even_when_written_with_midnight(read, midnight):
    days = [day + midnight for day in ("2023-11-22", "2023-11-24", "2024-03-09")]
    assert times(read(table(*days), timezone="UTC")) == ["2023-11-22 16:00", "2023-11-24 13:00", "2024-03-08 16:00"]


def test_the_1545_columns_mean_1245_on_a_half_day(read):
    text = table("2023-11-24", name="quote_date").replace("bid,ask", "bid_1545,ask_1545")
    assert times(read(text)) == ["2023-11-24 12:45"]


def test_ticks_of_the_overnight_session_keep_their_times(read):
    overnight = ["2024-03-05 21:00", "2024-03-06 00:00", "2024-03-06 03:00"]
    assert times(read(table(*overnight))) == overnight


@pytest.mark.parametrize("saved", ["2024-03-08 19:30", "2024-03-09 11:00"])
def test_a_table_saved_while_nothing_trades_is_stamped_with_the_last_close(read, saved):
    reading = read(table(saved, saved))
    assert times(reading) == ["2024-03-08 16:00"] * 2
    assert "last session's close" in reading.report


@pytest.mark.parametrize("stamp", ["2025-01-20T10:00:00-05:00", "2024-03-09T11:00:00-05:00", "2024-03-08T19:30-05:00"])
def test_a_time_with_its_own_offset_is_moved_only_as_a_download(read, stamp):
    assert times(read(table(stamp))) == [stamp[:16].replace("T", " ")]
    assert times(read(table(stamp, name="fetched_at")))[0].endswith(" 16:00")


def test_a_holidays_overnight_session_is_no_download(read):
    assert times(read(table("2025-01-20 10:00"))) == ["2025-01-20 10:00"]


def test_a_column_of_download_times_is_stamped_with_the_close_even_overnight(read):
    assert times(read(table("2024-03-05 22:00"), columns={"downloaded": "time"})) == ["2024-03-05 16:00"]


def test_as_of_supplies_the_half_that_the_file_lacks(read):
    assert times(read(table("2024-03-05"), as_of="2024-03-05 11:30")) == ["2024-03-05 11:30"]
    assert times(read(table("11:30"), as_of="2024-03-05")) == ["2024-03-05 11:30"]


def test_as_of_does_not_replace_the_files_own_times_and_says_so(read):
    reading = read(table("2024-03-05 10:00"), as_of="2024-03-06")
    assert times(reading) == ["2024-03-05 10:00"]
    assert "--as-of is not used" in reading.report


def test_an_unreadable_as_of_is_an_error(read):
    with pytest.raises(FileError, match="--as-of 01/02/2024: write it as"):
        read(table("10:00"), as_of="01/02/2024")


def test_times_that_look_like_last_trades_are_pointed_out_and_can_be_ignored(read):
    text = table("2024-02-20 10:00", "2024-03-01 11:00", "2024-03-05 12:00")
    assert "--column time= --as-of" in read(text).report
    assert times(read(text, columns={"time": ""}, as_of="2024-03-05")) == ["2024-03-05 16:00"] * 3


def test_fractions_of_a_second_are_kept_to_the_microsecond(read):
    stamps = ["2024-03-05T10:00:00.5-0500", "2024-03-05 10:00:00", "2024-03-05T15:00:00.000123999Z"]
    assert [event.time[17:] for event in read(table(*stamps)).events] == ["00", "00.000123", "00.500000"]


def test_a_flag_with_a_year_out_of_range_blames_the_year(read):
    with pytest.raises(FileError, match="--as-of 1950-01-05: the year must be from 1970 to 2099"):
        read("expiry,strike,right,bid,ask\n2024-03-15,5000,C,1,2\n", as_of="1950-01-05")
