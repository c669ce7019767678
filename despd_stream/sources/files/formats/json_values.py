"""The values in a JSON file: one to a line, or one in all."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.containers import LARGEST_DOCUMENT, Document, find_documents
from despd_stream.text import TOO_LONG

_BLOCK_BYTES = 1 << 22
_WHOLE_FIRST_LINE = re.compile(r"\s*(?:\{.*\}|\[.*\])[ \t]*(?:\n\s*(?:[{\[]|$)|$)")
# Within one value a comma would stand between the two.
_TWO_VALUES = re.compile(r"[}\]][ \t]*\n\s*[{\[]")


def is_json_lines(document: Document) -> bool:
    head = document.head()
    return "\n" not in head.strip() or bool(_WHOLE_FIRST_LINE.match(head) or _TWO_VALUES.search(head))


def json_texts(document: Document, longest_line: int = LARGEST_DOCUMENT) -> Iterator[tuple[int, bytes]]:
    """Yield each value's text after the number of its line. A line over the limit comes as TOO_LONG."""
    if not is_json_lines(document):
        document.check_size()
        yield 1, b"".join(document.blocks(_BLOCK_BYTES, LARGEST_DOCUMENT))
        return
    yield from _lines(document, longest_line)


def _lines(document: Document, longest_line: int) -> Iterator[tuple[int, bytes]]:
    number = 0
    for block in document.blocks(_BLOCK_BYTES, longest_line):
        for line in block.splitlines(keepends=True):
            number += 1
            if not line.isspace():
                _check_end(document.name, line, number)
                yield number, line


def up_to_cut(lines: Iterator[tuple[int, bytes]], warn: Callable[[str], None]) -> Iterator[tuple[int, bytes]]:
    """Pass on numbered lines. If their file was cut short, stop after its last whole line and call `warn`."""
    number = 0
    try:
        for number, line in lines:
            yield number, line
    except CutShortError:
        read = f"its first {number:,} lines were read" if number > 1 else f"it has {number or 'no'} whole line"
        warn(f"the file is truncated, as happens after a kill or on a full disk; {read}")


def read_json_lines(path: Path, warn: Callable[[str], None]) -> Iterator[tuple[int, bytes]]:
    """Yield the number and text of each line of a JSON Lines file, which may be compressed or cut short."""
    for document in find_documents([path]):
        yield from up_to_cut(_lines(document, LARGEST_DOCUMENT), warn)


def parse_json(text: bytes) -> Any:
    """Raises ValueError."""
    if text == TOO_LONG:
        raise ValueError(f"is longer than the limit of {LARGEST_DOCUMENT >> 20} MiB; write one quote to a line")
    try:
        try:
            return msgspec.json.decode(text)
        except msgspec.DecodeError:
            # NaN is not JSON, but many encoders write it.
            return json.loads(text)
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"is truncated or invalid JSON ({error})") from None


def _check_end(name: str, line: bytes, number: int) -> None:
    if not line.endswith(b"\n") and line.count(b"{") + line.count(b"[") > line.count(b"}") + line.count(b"]"):
        try:
            parse_json(line)
        except ValueError:
            raise CutShortError(
                f"{name}: the file is truncated in the middle of line {number}; fetch it again or remove that line"
            ) from None
