import json
import logging

from despd_stream.monitoring import logs


def record(level=logging.WARNING, line=1, **fields):
    base = {"name": "despd_stream.x", "levelno": level, "levelname": logging.getLevelName(level), "lineno": line}
    return logging.makeLogRecord(base | fields)


def test_a_line_is_one_json_object_with_the_extra_fields():
    line = logs.JsonFormatter().format(record(msg="two\nlines of %s", args=("text",), partition=3))
    assert "\n" not in line
    assert json.loads(line).items() >= {"level": "warning", "message": "two\nlines of text", "partition": 3}.items()


def test_a_flood_from_one_place_is_cut_and_counted_while_other_lines_pass(monkeypatch):
    now = 0.0
    monkeypatch.setattr(logs.time, "monotonic", lambda: now)
    repeats = logs.RepeatFilter()
    passed = sum(repeats.filter(record()) for _ in range(500))
    assert 0 < passed < 500
    assert repeats.filter(record(line=2))

    now, later = 60.0, record()
    assert repeats.filter(later)
    assert later.suppressed == 500 - passed
