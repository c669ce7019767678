"""Reads a file of results line by line, so that its length does not matter."""

import codecs
import gzip
import io
import json
import operator
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from pydantic import ValidationError

from despd_stream.errors import DespdError
from despd_stream.messages.results import RESULT, DensityResult, HorizonResult, Result

_GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARK = "\ufeff"
_EVENT_TYPES = ("quote", "underlying", "settlement", "heartbeat")
_YEARS = range(1900, 2300)
_PROBLEMS_SHOWN = 3
# A file that starts with this many unreadable lines is not a results file, however long it is.
_HOPELESS_LINES = 1000
_REMEDY = "a report is made from the JSON Lines of `despd replay --out FILE.jsonl`"


class ReportError(DespdError):
    """The results cannot be read, or the report cannot be written."""


class ResultsFile:
    """Iterates over the readable results. `problems` then tells what was skipped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._skipped = 0
        self.problems: list[str] = []

    def __iter__(self) -> Iterator[Result]:
        found = False
        for number, line in enumerate(self._lines(), 1):
            if not line.strip():
                continue
            try:
                yield _parse(line.lstrip(_BYTE_ORDER_MARK))
                found = True
            except ValueError as error:
                self._skip(f"line {number}: {error}")
                if not found and self._skipped >= _HOPELESS_LINES:
                    break
        if not found:
            cause = self.problems[0] if self.problems else "it is empty"
            raise ReportError(f"{self._path} holds no results ({cause}); {_REMEDY}")
        if self._skipped > _PROBLEMS_SHOWN:
            self.problems.append(f"{self._skipped:,} unreadable lines in all")

    def _skip(self, problem: str) -> None:
        self._skipped += 1
        if self._skipped <= _PROBLEMS_SHOWN:
            self.problems.append(problem)

    def _lines(self) -> Iterator[str]:
        try:
            with _open_text(self._path) as text:
                yield from text
        except (EOFError, zlib.error, gzip.BadGzipFile):
            self.problems.append("the compressed data is cut short or damaged")
        except OSError as error:
            raise ReportError(f"cannot read {self._path}: {error.strerror}") from None


@contextmanager
def _open_text(path: Path) -> Iterator[TextIO]:
    with path.open("rb") as file:
        data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
        # PowerShell writes UTF-16 when output is redirected.
        is_utf16 = data.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        yield io.TextIOWrapper(data, encoding="utf-16" if is_utf16 else "utf-8", errors="replace")


def _parse(line: str) -> Result:
    try:
        result = RESULT.validate_json(line)
    except ValidationError as error:
        raise ValueError(_explain(line, error)) from None
    if result.as_of.year not in _YEARS:
        raise ValueError(f"as_of lies in the year {result.as_of.year}")
    if isinstance(result, DensityResult | HorizonResult) and not _is_drawable(result):
        raise ValueError("x and pdf do not form a density")
    return result


def _is_drawable(density: DensityResult | HorizonResult) -> bool:
    x, pdf = density.x, density.pdf
    is_curve = len(x) == len(pdf) > 1 and all(map(operator.lt, x, x[1:])) and 0 <= min(pdf) <= max(pdf) > 0
    return is_curve and min(density.forward, density.discount, density.years) > 0


def _explain(line: str, error: ValidationError) -> str:
    problem = error.errors()[0]
    if problem["type"] == "json_invalid":
        return "not one whole JSON object"
    message = json.loads(line)
    first = message[0] if isinstance(message, list) and message else message
    if isinstance(first, dict) and first.get("type") in _EVENT_TYPES:
        return f"a {first['type']} event, which is input for despd replay and not a result"
    if isinstance(message, dict) and message.get("v", 1) != 1:
        return f"format version {message['v']!r}, where this release reads version 1"
    place = ".".join(map(str, problem["loc"]))
    return f"{place}: {problem['msg']}" if place else "not a known type of result"
