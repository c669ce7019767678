"""Splits a JSON file into its values, whether it has one to a line or one in all."""

import json
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from despd_stream.sources.files.errors import CutShortError
from despd_stream.sources.files.formats.containers import LARGEST_DOCUMENT, Document
from despd_stream.text import TOO_LONG

_BLOCK_BYTES = 1 << 22
_WHOLE_FIRST_LINE = re.compile(r"\s*(?:\{.*\}|\[.*\])[ \t]*(?:\n\s*(?:[{\[]|$)|$)")
# Within one value a comma would stand between the two.
_TWO_VALUES = re.compile(r"[}\]][ \t]*\n\s*[{\[]")


def is_json_lines(document: Document) -> bool:
    """Tell whether a file has one value to a line, rather than one value over many lines."""
    head = document.head()
    return "\n" not in head.strip() or bool(_WHOLE_FIRST_LINE.match(head) or _TWO_VALUES.search(head))


def json_texts(document: Document, longest_line: int = LARGEST_DOCUMENT) -> Iterator[tuple[int, bytes]]:
    """Yield each value's text after the number of its line. A line over the limit comes as TOO_LONG."""
    if not is_json_lines(document):
        document.check_size()
        yield 1, b"".join(document.blocks(_BLOCK_BYTES, LARGEST_DOCUMENT))
        return
    for first, lines in line_blocks(document, longest_line):
        yield from ((number, line) for number, line in enumerate(lines, first) if not line.isspace())


def line_blocks(document: Document, longest_line: int) -> Iterator[tuple[int, list[bytes]]]:
    """Yield blocks of whole lines, each after the number of its first line. Raises CutShortError at a cut line."""
    number = 1
    for block in document.blocks(_BLOCK_BYTES, longest_line):
        lines = block.splitlines(keepends=True)
        if lines and _is_cut(lines[-1]):
            yield number, lines[:-1]
            raise CutShortError(
                f"{document.name}: the file is truncated in the middle of line {number + len(lines) - 1}; "
                "fetch it again or remove that line"
            )
        yield number, lines
        number += len(lines)


def parse_json(text: bytes) -> Any:
    """Parse one JSON value. Raises ValueError with the reason in words."""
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


def _is_cut(line: bytes) -> bool:
    """Tell whether a file's last line breaks off inside a value."""
    if not line.endswith(b"\n") and line.count(b"{") + line.count(b"[") > line.count(b"}") + line.count(b"]"):
        try:
            parse_json(line)
        except ValueError:
            return True
    return False
