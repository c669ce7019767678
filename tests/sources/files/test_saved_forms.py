"""A file as a spreadsheet or a person saves it gives what the clean one does, or stops and says why."""

import re
from io import BytesIO

import pytest
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.errors import FileError
from despd_stream.text import read_text, utf8_blocks
from tests.sources.files.samples import CLEAN, EXPECTED, HEADER

SEMICOLONS = CLEAN.replace(",", ";")
DECIMAL_COMMAS = SEMICOLONS.replace(".", ",")
THOUSANDS = r"(?<=[,;])(\d)(\d{3})(?![\d-])"


def with_column(name, cell):
    return CLEAN.replace("\n", f",{cell}\n").replace(cell, name, 1)


def with_dates(form):
    return re.sub(r"(20(\d\d))-(\d\d)-(\d\d)", form, CLEAN)


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page 1252": with_column("Börse", "Zürich").encode("cp1252"),
    "code page 932": with_column("市場", "東京").encode("cp932"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": DECIMAL_COMMAS,
    "thousands points": re.sub(THOUSANDS, r"\1.\2", DECIMAL_COMMAS),
    "thousands no-break spaces": re.sub(THOUSANDS, "\\1\xa0\\2", DECIMAL_COMMAS).encode("cp1252"),
    "thousands commas": re.sub(THOUSANDS + r"([.\d]*)", r'"\1,\2\3"', CLEAN),
    "dollar signs": CLEAN.replace(",88.", ",$88."),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "stray spaces": CLEAN.replace(",", " , "),
    "all quoted": re.sub(r"([^,\n]+)", r'"\1"', CLEAN),
    "title rows": "sep=,\nOption quotes, bid and ask\nExported 01/02/2024\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n"),
    "rows of separators": CLEAN + ",,,,,,,\n" * 2,
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "line break in a cell": with_column("note", '"two\nlines"'),
    "dash for no bid": CLEAN.replace(",0,", ",-,"),
    "N/A for no bid": CLEAN.replace(",0,", ",N/A,"),
    "blank for no bid": CLEAN.replace(",0,", ", ,"),
    "month first": with_dates(r"\3/\4/\1"),
    "day first": with_dates(r"\4/\3/\2"),
    "dotted dates": with_dates(r"\4.\3.\1"),
    "compact dates": with_dates(r"\1\3\4"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_saved_form_reads_as_the_clean_file(read, content):
    assert read(content, strict=True).events == EXPECTED


def test_day_and_month_that_fit_both_ways_need_the_flag(read):
    text = HEADER + "03/05/2024 15:45,SPXW,04/05/2024,4000,C,1,2,\n"
    with pytest.raises(FileError, match=r"'03/05/2024 15:45'.*--date-order mdy.*--date-order dmy"):
        read(text)
    assert read(text, date_order="mdy").events[0].expiry == "2024-04-05"
    assert read(text, date_order="dmy").events[0].time == "2024-05-03 15:45:00"


def test_a_short_year_with_dashes_may_come_first_and_needs_the_flag(read):
    text = with_dates(r"\2-\3-\4")
    with pytest.raises(FileError, match="--date-order ymd"):
        read(text)
    assert read(text, date_order="ymd").events == EXPECTED


def test_a_date_far_down_the_file_settles_day_and_month(read):
    rows = [f"03/05/2024 15:45,SPXW,07/05/2024,{strike},C,1,2,\n" for strike in range(1, 999)]
    events = read(HEADER + "".join(rows) + "03/05/2024 15:45,SPXW,31/05/2024,5,C,1,2,\n").events
    assert events[0][:3] == ("2024-05-03 15:45:00", "SPXW", "2024-05-07")


def test_a_symbol_settles_day_and_month(read):
    text = "date,symbol,expiry,bid,ask\n03/05/2024,SPXW240607C04000000,07/06/2024,1,2\n"
    assert read(text).events[0][:3] == ("2024-05-03 16:00:00", "SPXW", "2024-06-07")


def test_a_mark_that_could_be_either_needs_the_flag(read):
    text = HEADER.replace(",", ";") + "2024-03-05;SPXW;2024-03-22;4.000;C;1;2;\n"
    with pytest.raises(FileError, match=r"'4\.000'.*--decimal"):
        read(text)
    assert read(text, decimal="comma").events[0].strike == 4000


@given(
    st.lists(st.text("aé,€", min_size=1), min_size=1),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.integers(4, 40),
)
def test_blocks_hold_whole_lines_wherever_the_reads_fall(lines, line_end, encoding, size):
    blocks = list(utf8_blocks(BytesIO((line_end.join(lines) + line_end).encode(encoding)), size))
    assert [line for block in blocks for line in block.decode().splitlines()] == lines


def test_a_small_text_file_is_decoded_or_its_absence_named(write, tmp_path):
    assert read_text(write('name = "é"\r\n'.encode("utf-16"))) == 'name = "é"\n'
    with pytest.raises(FileError, match="No such file"):
        read_text(tmp_path / "absent.toml")
