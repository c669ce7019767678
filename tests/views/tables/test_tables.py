import csv
import gzip
import json
from datetime import UTC, date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from despd_stream import DespdError, read_results
from despd_stream.views.tables import frames
from despd_stream.views.tables.writing import open_results
from tests.tracking.builders import EXPIRY, SECOND, SETTLES, START, Market, density_result

DENSITIES = [density_result(EXPIRY, START + step * SECOND, forward=5000.0 + step) for step in range(5)]


@pytest.fixture(scope="module")
def results():
    market = Market().moves(5000, 4800, 5000)
    settled = [*market.tracker.on_settlement(SETTLES, 5000.0), *market.tracker.on_settlement(SETTLES + 1000, 5100.0)]
    return [*DENSITIES, *market.results, *settled]


def written(path, results, type="density"):
    with open_results(path, type) as write:
        for result in results:
            write([result])
    return path


def test_densities_are_one_row_each_with_a_column_for_each_percentile(results, tmp_path):
    frame = read_results(written(tmp_path / "r.jsonl", results), "density")

    assert frame.columns[:4] == ["as_of", "root", "expiry", "status"]
    assert frame["p5"].to_list() == [density.percentiles["5"] for density in DENSITIES]
    assert frame.row(0)[:3] == (DENSITIES[0].as_of.astimezone(UTC), "SPXW", date(2025, 3, 28))
    assert read_results(tmp_path / "r.jsonl", curves=True)["pdf"][0].to_list() == DENSITIES[0].pdf


@pytest.mark.parametrize("type", ["density", "alert", "anchor", "pit", "closed", "no_fit"])
@pytest.mark.parametrize("name", ["r.jsonl.gz", "r.csv", "R.CSV.gz", "r.parquet"])
def test_every_form_reads_back_as_the_same_frame(results, tmp_path, monkeypatch, name, type):
    monkeypatch.setattr(frames, "BATCH_ROWS", 2)
    expected = read_results(written(tmp_path / "plain.jsonl", results), type)

    assert_frame_equal(read_results(written(tmp_path / name, results, type), type), expected)
    assert expected.is_empty() == (type == "no_fit")
    assert {path.name for path in tmp_path.iterdir()} == {"plain.jsonl", name}


def test_each_ending_gives_the_form_that_it_promises(tmp_path):
    assert json.loads(gzip.decompress(written(tmp_path / "r.jsonl.gz", DENSITIES[:1]).read_bytes()))["forward"] == 5000
    assert pl.read_parquet(written(tmp_path / "r.parquet", DENSITIES)).height == 5
    with pytest.raises(DespdError, match=r"end it in \.jsonl"):
        written(tmp_path / "r.xlsx", DENSITIES)
    assert not (tmp_path / "r.xlsx").exists()


def test_a_file_with_no_results_gives_an_empty_frame_and_one_of_something_else_does_not(tmp_path):
    path = written(tmp_path / "r.jsonl", [])
    assert read_results(path, "alert").select("rule", "level").rows() == []

    path.write_text('{"type": "quote"}')
    with pytest.raises(DespdError, match="a quote event"):
        read_results(path)


def test_a_table_that_a_spreadsheet_has_saved_reads_the_same(tmp_path):
    path = written(tmp_path / "r.csv", DENSITIES)
    expected, (heading, *rows) = read_results(path), csv.reader(path.read_text().replace("true", "TRUE").splitlines())
    with path.open("w", newline="") as file:
        saved = [[*heading, "Remarks"], *([*row, "seen"] for row in rows), [""] * len(heading)]
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(saved)

    assert_frame_equal(read_results(path), expected.with_columns(Remarks=pl.lit("seen")))


def test_repeats_are_dropped_and_a_correction_stands(results, tmp_path):
    pits = read_results(written(tmp_path / "r.jsonl", results + results[:-2]), "pit")

    assert pits.filter("final").select("level", "revision").rows() == [(5100, 1)]


@pytest.mark.parametrize("text", ["=1+1", "+1", "-X", "@SUM(A1)", " =1", "\t=1", "'quoted"])
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(tmp_path, text):
    path = written(tmp_path / "r.csv", [DENSITIES[0].model_copy(update={"warnings": [text], "skewness": -1.5})])

    (row,) = csv.DictReader(path.read_text().splitlines())
    assert (row["warnings"], row["skewness"]) == ("'" + text, "-1.5")
    assert read_results(path)["warnings"].to_list() == [text]


@pytest.mark.parametrize("name", ["r.csv", "r.parquet"])
def test_percentiles_that_change_on_the_way_widen_the_table(tmp_path, name):
    wider = DENSITIES[1].model_copy(update={"percentiles": {"2.5": 4500.0}})

    assert read_results(written(tmp_path / name, [DENSITIES[0], wider]))["p2.5"].to_list() == [None, 4500]


@pytest.mark.parametrize(
    ("name", "type", "reason"),
    [("r.csv", "alert", "holds only density"), ("r.csv", "alerts", "choose from"), ("none.csv", "density", "No such")],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, type, reason):
    written(tmp_path / "r.csv", DENSITIES)
    with pytest.raises(DespdError, match=reason):
        read_results(tmp_path / name, type)
