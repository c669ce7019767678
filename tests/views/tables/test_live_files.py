"""Results files that are thinned, or whose writer was killed."""

import shutil

import pytest

from despd_stream.config.loading import Settings
from despd_stream.standalone.playback import Playback
from despd_stream.views.tables.reading import read_results
from despd_stream.views.tables.thinning import thinned
from tests.views.web.samples import FAR, breach, density, settled


async def run_live(out, results, while_open=lambda: None):
    playback = Playback(Settings(), out, is_live=True)
    async with playback.outputs():
        for result in results:
            playback.results([result])
        while_open()


@pytest.mark.parametrize("ending", ["jsonl", "jsonl.gz", "csv", "csv.gz", "parquet"])
async def test_live_sets_an_earlier_file_aside_even_one_that_was_cut_short(tmp_path, ending):
    first, killed = tmp_path / "first", tmp_path / "killed"
    first.mkdir()
    await run_live(first / f"out.{ending}", map(density, range(3)), lambda: shutil.copytree(first, killed))
    assert [path.name for path in first.iterdir()] == [f"out.{ending}"]
    assert len(read_results(first / f"out.{ending}")) == 3

    (left,) = killed.iterdir()
    if not ending.endswith(".gz"):
        left.write_bytes(left.read_bytes()[:-60])
    with pytest.warns(UserWarning, match="cut|not one whole|not been finished"):
        whole_rows = len(read_results(killed / f"out.{ending}"))
    assert whole_rows == (3 if ending.endswith(".gz") else 2)

    await run_live(killed / f"out.{ending}", [density(9)])
    assert sorted(path.name for path in killed.iterdir()) == [f"out.1.{ending}", f"out.{ending}"]
    assert len(read_results(killed / f"out.{ending}")) == 1
    if ending == "parquet":
        assert read_results(killed / "out.1.parquet").equals(read_results(first / "out.parquet").head(2))


async def test_an_unfinished_table_that_cannot_be_converted_does_not_stop_the_next_start(tmp_path):
    (tmp_path / "out.parquet.unfinished.csv").write_text("id,as_of\n1,damaged\n")
    await run_live(tmp_path / "out.parquet", [density(9)])
    assert (tmp_path / "out.parquet.unfinished.1.csv").read_text() == "id,as_of\n1,damaged\n"
    assert len(read_results(tmp_path / "out.parquet")) == 1


def test_thinning_keeps_the_first_density_of_each_span_that_of_each_alert_and_the_last():
    written, seconds = [], lambda *times: [density(time) for time in times]
    with thinned(written.extend, 60) as write:
        write([*seconds(0, 1, 2), breach(2.5), *seconds(3, 4), breach(5), *seconds(5, 6, 60, 61, 62), settled()])
        write([density(0, FAR), density(1, FAR), density(2, FAR)])
    near = [*seconds(0, 2), breach(2.5), density(4), breach(5), *seconds(5, 60, 62), settled()]
    assert written == [*near, density(0, FAR), density(2, FAR)]
