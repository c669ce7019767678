"""JSON as a table: one value with many rows, or a value to a line."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import reduce
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import msgspec
import polars as pl

from despd_stream.errors import FileError
from despd_stream.sources.files.errors import WrongKindError
from despd_stream.sources.files.formats.containers import Document
from despd_stream.sources.files.formats.json_rows import JsonRow, PriceTest, rows_in
from despd_stream.sources.files.formats.json_values import json_texts, parse_json
from despd_stream.sources.files.formats.tables import LINE, SAMPLE_ROWS, Reject, TextTable

_CHUNK_ROWS = 10_000
_FEWEST_IN_A_CHAIN = 20
_MARKS = (b"{", b"[")

_Texts = Iterable[tuple[int, bytes]]


class JsonTable(TextTable):
    """The quotes of a JSON file as a table. Where one line holds many rows, messages count rows instead of lines."""

    def __init__(self, document: Document, is_price: PriceTest) -> None:
        self.name, self._document, self._is_price = document.name, document, is_price
        problems: dict[int, str] = {}
        chunks = _read(json_texts(document), is_price, problems.__setitem__)
        self._first, second = next(chunks, None), next(chunks, None)
        self._is_all_held = second is None and not problems
        if self._first is None and problems:
            raise FileError(f"{self.name}: {next(iter(problems.values()))}")
        if self._first is None:
            raise WrongKindError(
                f"{self.name}: is JSON without quotes: no object in it has a bid or an ask. If those have other "
                "names, pass --column bid=NAME --column ask=NAME"
            )
        self.header = list(dict.fromkeys(chain.from_iterable(self._first[1])))

    def chunks(self, columns: Mapping[str, int], reject: Reject) -> Iterator[pl.DataFrame]:
        for lines, cells in self._cells([self.header[position] for position in columns.values()], reject):
            yield pl.DataFrame([pl.Series(LINE, lines, pl.UInt32), *map(_column, columns, cells)])

    def _first_rows(self) -> pl.DataFrame:
        assert self._first
        cells = _named(self._first[1][:SAMPLE_ROWS], self.header)
        return pl.DataFrame([_column(str(position), column) for position, column in enumerate(cells)])

    def _cells(self, names: list[str], reject: Reject) -> Iterator[tuple[list[int], list[Iterable[Any]]]]:
        if self._first and self._is_all_held:
            yield self._first[0], _named(self._first[1], names)
            return
        texts = json_texts(self._document)
        first = next(texts)
        pattern, texts = _Pattern(first[1], self._is_price), chain([first], texts)
        if not pattern.has(names):
            yield from ((lines, _named(rows, names)) for lines, rows in _read(texts, self._is_price, reject))
        while batch := list(islice(texts, _CHUNK_ROWS)):
            if cells := pattern.pick([text for _, text in batch], names):
                yield [number for number, _ in batch], cells
            else:
                yield from ((lines, _named(rows, names)) for lines, rows in _read(batch, self._is_price, reject))


class _Pattern:
    """The path to each cell in a line that holds one row.

    The lines of a file of ticks are all alike, and following known paths is much faster than searching each line.
    """

    def __init__(self, text: bytes, is_price: PriceTest) -> None:
        self._paths: dict[str, tuple[str | int, ...]] = {}
        self._marks = [text.count(mark) for mark in _MARKS]
        with suppress(ValueError, RecursionError):
            paths: list[tuple[str | int, ...]] = []
            (row,) = rows_in(_numbered(msgspec.json.decode(text), (), paths), is_price)
            self._paths = {name: paths[cell] for name, cell in row.items() if type(cell) is int}

    def has(self, names: Iterable[str]) -> bool:
        return self._paths.keys() >= set(names)

    def pick(self, texts: list[bytes], names: Iterable[str]) -> list[Iterable[Any]] | None:
        """Return the named columns, or None unless every line has this pattern."""
        block = b"".join(texts)
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            if [block.count(mark) for mark in _MARKS] == [count * len(texts) for count in self._marks]:
                values = list(map(msgspec.json.decode, texts))
                return [reduce(_step, self._paths[name], values) for name in names]
        return None


def _step(values: Iterable[Any], key: str | int) -> Iterable[Any]:
    return list(map(itemgetter(key), values))


def _numbered(node: Any, path: tuple[str | int, ...], paths: list[tuple[str | int, ...]]) -> Any:
    """Return a copy of a JSON value in which each scalar is replaced by the index of its path in `paths`.

    Each scalar's path is appended to `paths` as the scalar is found.
    """
    if type(node) is dict:
        return {key: _numbered(value, (*path, key), paths) for key, value in node.items()}
    if type(node) is list:
        return [_numbered(value, (*path, index), paths) for index, value in enumerate(node)]
    paths.append(path)
    return len(paths) - 1


def _read(texts: _Texts, is_price: PriceTest, reject: Reject) -> Iterator[tuple[list[int], list[JsonRow]]]:
    """Yield chunks of line numbers and rows. A whole chain ends its chunk, so that the chunk is of one moment."""
    lines: list[int] = []
    rows: list[JsonRow] = []
    last = 0
    for number, text in texts:
        last = max(last + 1, number)
        try:
            found = rows_in(parse_json(text), is_price)
        except (ValueError, RecursionError) as error:
            reject(last, str(error) if isinstance(error, ValueError) else "is nested too deeply")
            continue
        lines += range(last, last + len(found))
        rows += found
        last += len(found) - 1
        if len(found) >= _FEWEST_IN_A_CHAIN or len(rows) >= _CHUNK_ROWS:
            yield lines, rows
            lines, rows = [], []
    if rows:
        yield lines, rows


def _named(rows: list[JsonRow], names: list[str]) -> list[Iterable[Any]]:
    return [[row.get(name) for row in rows] for name in names]


def _column(name: str, cells: Iterable[Any]) -> pl.Series:
    return pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String)
