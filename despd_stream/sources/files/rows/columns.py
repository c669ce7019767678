"""Works out which column of a table is which."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from despd_stream.sources.files.errors import FileError, WrongKindError
from despd_stream.sources.files.formats.tables import Table
from despd_stream.sources.files.numbers import readings
from despd_stream.sources.files.rows.contracts import RIGHTS, is_symbol, is_ticker
from despd_stream.sources.files.text import tidy
from despd_stream.sources.vendors.layouts import LAYOUTS, ORDINARY_NAMES, Layout

_KNOWN_NAMES = frozenset(
    " ".join([*ORDINARY_NAMES.values(), *(name for layout in LAYOUTS for name in layout.names.values())]).split()
)
_UNIT = re.compile(r"\((?:\$|usd|points|pts)\)")
_SIDE_BY_SIDE = ("call_bid", "call_ask", "put_bid", "put_ask")
_SIDE_SYMBOLS = ("call_symbol", "put_symbol")
# `symbol`, `underlying`, `type` and others mean different things to different vendors: the cells decide.
_CONTENT: Mapping[str, Callable[[str], bool]] = {
    "symbol": is_symbol,
    "root": lambda cell: not is_symbol(cell),
    "index": is_ticker,
    "right": lambda cell: cell.lower() in RIGHTS,
    "underlying": lambda cell: bool(readings(cell)),
}


@dataclass(frozen=True)
class Columns:
    """A table's layout, and the position of each column that is read, by our name for it."""

    layout: Layout
    positions: Mapping[str, int]

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    def of(self, *names: str) -> list[int]:
        """Return the positions of those of the columns that the table has."""
        return [self.positions[name] for name in names if name in self.positions]


def plain_name(name: str) -> str:
    return "".join(filter(str.isalnum, _UNIT.sub("", tidy(name).lower())))


def name_test(chosen: Mapping[str, str]) -> Callable[[str], bool]:
    """Return a test for the names that mark a line as the header."""
    known = _KNOWN_NAMES | {plain_name(name) for name in chosen.values()}
    return lambda name: plain_name(name) in known


def find_columns(table: Table, chosen: Mapping[str, str]) -> Columns:
    """Match a header to a layout. `chosen` holds the user's `--column` pairs, which come first."""
    names = _numbered([plain_name(name) for name in table.header])
    layout = next(layout for layout in LAYOUTS if _matches(layout, names, chosen))
    positions = _chosen_positions(table, names, chosen)
    for ours, ordinary in ORDINARY_NAMES.items():
        candidates = [names.index(name) for name in f"{layout.names.get(ours, '')} {ordinary}".split() if name in names]
        free = [position for position in candidates if position not in positions.values()]
        found = next((position for position in free if _holds(ours, table.sample[position])), None)
        if found is not None and ours not in chosen and ours not in layout.unused:
            positions[ours] = found
    if {"bid", "ask", "bid2", "ask2"} <= set(names) and not {"bid", "ask"} & chosen.keys():
        _assign_sides(table, names, positions)
    _drop_rivals(table, positions, chosen)
    _check_complete(table, positions)
    return Columns(layout, positions)


def _matches(layout: Layout, names: list[str], chosen: Mapping[str, str]) -> bool:
    # DataShop's bids at 15:45 and at the close are two layouts in one file, with different times.
    other_bid = "bid" in chosen and "bid" in layout.names and plain_name(chosen["bid"]) != layout.names["bid"]
    return set(layout.signature.split()) <= set(names) and not other_bid


def _numbered(names: list[str]) -> list[str]:
    """Number repeated names: bid, bid2. The Bid.1 that pandas writes for a second Bid is bid2 as well."""
    names = [name[:-1] if name in ("bid1", "ask1") and name[:-1] in names else name for name in names]
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(f"{name}{seen[name]}" if name and seen[name] > 1 else name)
    return numbered


def _chosen_positions(table: Table, names: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    positions = {}
    for ours, theirs in chosen.items():
        if ours not in ORDINARY_NAMES:
            close = get_close_matches(ours, ORDINARY_NAMES, n=1)
            advice = f"did you mean {close[0]}?" if close else f"ours are {', '.join(ORDINARY_NAMES)}"
            raise FileError(f"--column {ours}={theirs}: {ours!r} is not one of our names; {advice}")
        if not theirs:
            continue
        if theirs in table.header:
            positions[ours] = table.header.index(theirs)
        elif plain_name(theirs) in names:
            positions[ours] = names.index(plain_name(theirs))
        else:
            raise WrongKindError(f"{table.name}: has no column {theirs!r} for --column {ours}; {_listing(table)}")
    return positions


def _holds(ours: str, cells: Sequence[str]) -> bool:
    test = _CONTENT.get(ours)
    return test is None or 0 < len(cells) <= 2 * sum(map(test, cells))


def _assign_sides(table: Table, names: list[str], positions: dict[str, int]) -> None:
    """Split two pairs of Bid and Ask between calls and puts. Calls are on the left unless headings say otherwise."""
    if {"right", "is_call", "symbol"} & positions.keys():
        raise FileError(
            f"{table.name}: has two bids and two asks; choose with --column bid=bid2 --column ask=ask2 or the like"
        )
    headings = [plain_name(cell) for row in (table.header, *table.titles[-1:]) for cell in row]
    first = next((heading for heading in headings if heading.startswith(("call", "put"))), "call")
    left, right = ("put", "call") if first.startswith("put") else ("call", "put")
    for price in ("bid", "ask"):
        positions.setdefault(f"{left}_{price}", names.index(price))
        positions.setdefault(f"{right}_{price}", names.index(f"{price}2"))


def _drop_rivals(table: Table, positions: dict[str, int], chosen: Mapping[str, str]) -> None:
    """Keep one source for each fact, so that a column that is not needed cannot spoil a row."""
    rivals: list[str] = []
    if "bid" not in chosen and all(name in positions for name in _SIDE_BY_SIDE):
        rivals += ["bid", "ask", "right", "is_call", "symbol"]
    else:
        rivals += _SIDE_BY_SIDE + _SIDE_SYMBOLS
    symbols = [table.sample[positions[name]] for name in _SIDE_SYMBOLS if name in positions]
    if len(symbols) < 2 or not _holds("symbol", symbols[0] + symbols[1]):
        rivals += _SIDE_SYMBOLS
    if "underlying" in positions or not {"underlying_bid", "underlying_ask"} <= positions.keys():
        rivals += ["underlying_bid", "underlying_ask"]
    if "downloaded" in chosen:
        rivals += ["time", "date"]
    elif {"time", "date"} & positions.keys():
        rivals += ["downloaded"]
    for name in rivals:
        positions.pop(name, None)


def _check_complete(table: Table, positions: Mapping[str, int]) -> None:
    if "call_bid" in positions:
        needed = [] if "call_symbol" in positions else ["strike"]
    else:
        needed = ["bid", "ask"] if "symbol" in positions else ["strike", "right", "bid", "ask"]
    needed = [name for name in needed if name != "right" or "is_call" not in positions]
    missing = [name for name in needed if name not in positions]
    if not missing:
        return
    flags = " ".join(f"--column {name}=NAME" for name in missing)
    if len(missing) == len(needed) > 1:
        raise WrongKindError(f"{table.name}: is not a table of option quotes, or needs {flags}; {_listing(table)}")
    if not any(table.sample):
        raise FileError(f"{table.name}: has a header but no rows that fit it")
    raise FileError(f"{table.name}: found no column for {', '.join(missing)}; pass {flags}; {_listing(table)}")


def _listing(table: Table) -> str:
    names = repr(", ".join(table.header))
    return f"its columns are {names if len(names) < 400 else names[:400] + '...'}"
