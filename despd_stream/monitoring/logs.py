"""Structured logs: one JSON object a line, on standard error."""

import json
import logging
import time
from datetime import UTC, datetime

_REPEATS_ALLOWED = 20
_REPEAT_WINDOW_SECONDS = 30.0

_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "color_message"}


class JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON. Whatever a call passes as `extra` becomes fields of the line."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class RepeatFilter(logging.Filter):
    """Limits the warnings and errors from one place in the code, so that a flood of them cannot fill the disk.

    The next line that is let through counts the lines left out, in its field `suppressed`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        site, now = (record.pathname, record.lineno), time.monotonic()
        allowed = _REPEATS_ALLOWED if record.name.startswith("despd_stream") else 1
        opened, count = self._windows.get(site, (now, 0))
        if now - opened >= _REPEAT_WINDOW_SECONDS:
            if count > allowed:
                record.suppressed = count - allowed
            opened, count = now, 0
        self._windows[site] = opened, count + 1
        return count < allowed


def log_as_json(level: str) -> None:
    """Send all logs and warnings to standard error as JSON lines."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    handler.addFilter(RepeatFilter())
    # Libraries stay at warnings whatever the level: below that they log requests, which hold passwords and URLs.
    logging.basicConfig(level=max(logging.WARNING, logging.getLevelName(level.upper())), handlers=[handler], force=True)
    logging.getLogger("despd_stream").setLevel(level.upper())
    logging.captureWarnings(True)
