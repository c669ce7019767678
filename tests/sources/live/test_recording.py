import gzip
import json
import sys
from contextlib import closing
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from despd_stream.errors import DespdError
from despd_stream.messages.ticks import Kind
from despd_stream.sources.live.recording import Recording
from despd_stream.sources.live.records import Record, one_event


def test_a_restart_keeps_the_earlier_recordings(tmp_path):
    for number in range(3):
        with closing(Recording(tmp_path / "ticks.jsonl.gz")) as recording:
            recording.write([Record(("SPXW", date(2025, 5, 2)), one_event(Kind.UNDERLYING, 10**18, 5000 + number))])
    contents = {path.name: json.loads(gzip.decompress(path.read_bytes()))[0]["price"] for path in tmp_path.iterdir()}
    assert contents == {"ticks.1.jsonl.gz": 5000, "ticks.2.jsonl.gz": 5001, "ticks.jsonl.gz": 5002}


def test_a_file_in_shared_memory_is_set_aside_like_any_other(tmp_path):
    # Only Linux has this folder.
    with TemporaryDirectory(dir="/dev/shm" if sys.platform == "linux" else tmp_path) as folder:
        Path(folder, "ticks.jsonl").write_text("earlier")
        Recording(Path(folder, "ticks.jsonl")).close()
        assert Path(folder, "ticks.1.jsonl").read_text() == "earlier"


@pytest.mark.parametrize(("name", "words"), [("ticks.csv", "must end in .jsonl"), ("no/ticks.jsonl", "cannot write")])
def test_a_file_that_cannot_be_a_recording_is_explained(tmp_path, name, words):
    with pytest.raises(DespdError, match=words):
        Recording(tmp_path / name)
