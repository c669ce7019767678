"""Works out which column of a table is which."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches

from despd_stream.errors import FileError
from despd_stream.sources.files.dates import as_of_for
from despd_stream.sources.files.errors import WrongKindError
from despd_stream.sources.files.formats.tables import TextTable
from despd_stream.sources.files.headings import meanings, names_of, plain_name
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.rows.contents import (
    ContentSearch,
    are_last_trades,
    has_rights,
    holds,
    is_call_first,
    sole_right,
)
from despd_stream.sources.files.rows.contracts import is_symbol
from despd_stream.sources.vendors.layouts import LAYOUTS, ORDINARY_NAMES, OWN_TIMES, Layout

TIME_COLUMNS = ("time", "date", "downloaded")
SYMBOL_COLUMNS = ("symbol", "call_symbol", "put_symbol")
_SIDE_BY_SIDE = ("call_bid", "call_ask", "put_bid", "put_ask")
_SIDE_SYMBOLS = ("call_symbol", "put_symbol")
_SIDE_DETAILS = ("call_strike", "put_strike", "call_right", "put_right")

# What pandas, polars, R and Excel add to a repeated heading.
_REPEAT_MARK = re.compile(r"(?P<always>\.\.\.\d+|_duplicated_\d+|_[xy])$|[._ ]?\(?(?<!\d)\d\d?\)?$")


@dataclass(frozen=True)
class Columns:
    """A table's layout, and the position of each column that is read, by our name for it."""

    layout: Layout
    positions: Mapping[str, int]

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    def of(self, *names: str) -> list[int]:
        """Return the positions of the named columns, leaving out those that the table lacks."""
        return [self.positions[name] for name in names if name in self.positions]


def name_test(chosen: Mapping[str, str]) -> Callable[[str], bool]:
    """Return a test for the names that mark a line as the header."""
    named = {plain_name(name) for name in chosen.values() if name}
    return lambda name: bool(meanings(name)) or plain_name(name) in named


def find_columns(table: TextTable, options: ReadOptions, note: Callable[[str], None]) -> Columns:
    """Find the columns: first by the user's `--column` pairs, then by the headings, and last by the cells."""
    chosen = options.columns
    names = _numbered(table.header)
    layout = next(layout for layout in LAYOUTS if _matches(layout, names, chosen))
    positions = _chosen_positions(table, names, chosen)
    barred = {*chosen, *layout.unused}
    # A heading that may mean a trade's time or a quote's goes to the trade if the layout says so.
    for ours in sorted(ORDINARY_NAMES, key=lambda name: name != "last_trade"):
        free = (place for place in names_of(ours, layout, names) if place not in positions.values())
        if ours not in barred and (found := next((at for at in free if holds(ours, table, at)), None)) is not None:
            positions[ours] = found
    if {"bid", "ask"} <= positions.keys() - chosen.keys():
        _assign_sides(table, names, positions, note)
    _set_last_trades_apart(table, names, positions, chosen, note)
    if "expiry" not in positions and "expiry_time" not in chosen:
        positions.pop("expiry_time", None)  # It may be the expiry itself, which the search below finds.
    ignored = {place for ours in chosen if not chosen[ours] for place in names_of(ours, layout, names)}
    rest = sorted({*range(len(names))} - {*positions.values(), *ignored})
    search = ContentSearch(table, positions, rest, barred | _settled(layout, positions, options))
    search.run(as_of[0] if (as_of := as_of_for(table.name, options)) else None)
    if search.found:
        pairs = ", ".join(f"{ours}={table.header[positions[ours]]}" for ours in search.found)
        note(f"some columns have unknown headings and were found by their cells: {pairs} (--column overrides this)")
    _drop_rivals(table, positions, chosen)
    columns = Columns(layout, positions)
    _check_complete(table, names, columns, options, note)
    return columns


def _set_last_trades_apart(
    table: TextTable,
    names: list[str],
    positions: dict[str, int],
    chosen: Mapping[str, str],
    note: Callable[[str], None],
) -> None:
    """Reassign a time or date column to `last_trade` in `positions`, if it holds the times of last trades.

    It does if its times are scattered, and either its heading mentions trades or another column has the quotes' times.
    """
    own = next((names.index(name) for name in OWN_TIMES.split() if name in names), None)
    for ours in sorted({"time", "date"} & positions.keys() - chosen.keys()):
        place = positions[ours]
        has_rival = own is not None and names[place] in ("time", "timestamp", "datetime")
        if (has_rival or "trade" in names[place]) and are_last_trades(table, positions, place):
            positions.setdefault("last_trade", positions.pop(ours))
            if has_rival and own is not None:
                positions["time"] = own
            note(
                f"the column {table.header[place]!r} differs from contract to contract, so it is taken as the time of "
                "each one's last trade"
            )


def _settled(layout: Layout, positions: Mapping[str, int], options: ReadOptions) -> set[str]:
    """Return the columns that a flag or a vendor's layout already decides, and that need no search of the cells."""
    settled = {name for name in ("right", "expiry") if getattr(options, name)}
    spoken_for = {*options.columns, *layout.unused}
    if layout.signature:
        settled |= {"strike", "bid", "ask"}
        spoken_for |= positions.keys()
    return settled if spoken_for.isdisjoint(TIME_COLUMNS) else settled | set(TIME_COLUMNS)


def _matches(layout: Layout, names: list[str], chosen: Mapping[str, str]) -> bool:
    # DataShop's bids at 15:45 and at the close are two layouts in one file, with different times.
    other_bid = "bid" in chosen and "bid" in layout.names and plain_name(chosen["bid"]) != layout.names["bid"]
    return set(layout.signature.split()) <= set(names) and not other_bid


def _numbered(header: list[str]) -> list[str]:
    """Return the plain names, with repeated ones numbered: Bid and Bid, Bid.1 or bid_y become bid and bid2."""
    plain, stems = list(map(plain_name, header)), [plain_name(_REPEAT_MARK.sub("", name)) for name in header]
    seen: Counter[str] = Counter()
    numbered = []
    for heading, name, stem in zip(header, plain, stems, strict=True):
        # Without a plain Bid beside them, Bid1 and Bid2 are levels of the book.
        if (mark := _REPEAT_MARK.search(heading)) and stems.count(stem) > 1 and (mark["always"] or stem in plain):
            name = stem
        seen[name] += 1
        numbered.append(f"{name}{seen[name]}" if name and seen[name] > 1 else name)
    return numbered


def _chosen_positions(table: TextTable, names: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    positions = {}
    for ours, theirs in chosen.items():
        if ours not in ORDINARY_NAMES:
            close = get_close_matches(ours, ORDINARY_NAMES, n=1)
            advice = f"did you mean {close[0]}?" if close else f"choose from {', '.join(ORDINARY_NAMES)}"
            raise FileError(f"--column {ours}={theirs}: {ours!r} is not a field that can be read; {advice}")
        if not theirs:
            continue
        if theirs in table.header:
            positions[ours] = table.header.index(theirs)
        # In JSON, a column may be named by its path, as in latestQuote.bp.
        elif found := [name for name in map(plain_name, (theirs, theirs.rpartition(".")[2])) if name in names]:
            positions[ours] = names.index(found[0])
        else:
            raise WrongKindError(f"{table.name}: has no column {theirs!r} for --column {ours}; {_listing(table)}")
    return positions


def _assign_sides(table: TextTable, names: list[str], positions: dict[str, int], note: Callable[[str], None]) -> None:
    """Split repeated headings between the calls and the puts of a side-by-side table.

    Each side's own rights or symbols tell which side is which. Failing those, the prices do, and then the titles.
    """
    twins = {
        ours: (positions[ours], names.index(names[positions[ours]] + "2"))
        for ours in ("bid", "ask", "right", "symbol", "strike")
        if ours in positions and names[positions[ours]] + "2" in names
    }
    if not {"bid", "ask"} <= twins.keys():
        return
    labels = [
        [sole_right(table.sample[place]) for place in twins[ours]] for ours in ("right", "symbol") if ours in twins
    ]
    stated = next((first for first, second in labels if {first, second} == {True, False}), None)
    if stated is None and {"right", "is_call", "symbol"} & positions.keys():
        flags = " ".join(f"--column {price}={names[twins[price][1]]}" for price in ("bid", "ask"))
        raise FileError(f"{table.name}: has two bids and two asks; choose one pair, for example with {flags}")
    headings = [plain_name(cell) for row in (table.header, *table.titles[-1:]) for cell in row]
    expected = next((heading for heading in headings if heading.startswith(("call", "put"))), "call").startswith("call")
    for ours, places in twins.items():
        found = stated
        if found is None and "strike" in positions:
            found = is_call_first(table, positions["strike"], *twins["ask" if ours == "ask" else "bid"])
            if found == (not expected) and ours in ("bid", "ask"):
                note(
                    f"judging by the prices, the first column of {ours}s belongs to the {'calls' if found else 'puts'}"
                )
        sides = ("call", "put") if (expected if found is None else found) else ("put", "call")
        for side, place in zip(sides, places, strict=True):
            positions.setdefault(f"{side}_{ours}", place)


def _drop_rivals(table: TextTable, positions: dict[str, int], chosen: Mapping[str, str]) -> None:
    """Remove from `positions` the columns that give the same information as a preferred column.

    A bad cell in a column that is not needed then cannot spoil its row.
    """
    rivals: list[str] = []
    if "bid" not in chosen and all(name in positions for name in _SIDE_BY_SIDE):
        rivals += ["bid", "ask", "right", "is_call", "symbol"]
        if "call_strike" in positions:
            positions.setdefault("strike", positions["call_strike"])
    else:
        rivals += _SIDE_BY_SIDE + _SIDE_SYMBOLS + _SIDE_DETAILS
    symbols = [table.sample[positions[name]] for name in _SIDE_SYMBOLS if name in positions]
    if len(symbols) < 2 or not any(map(is_symbol, symbols[0] + symbols[1])):
        rivals += _SIDE_SYMBOLS
    if "underlying" in positions or not {"underlying_bid", "underlying_ask"} <= positions.keys():
        rivals += ["underlying_bid", "underlying_ask"]
    if chosen.get("mid"):
        rivals += ["bid", "ask", *_SIDE_BY_SIDE]
    elif {"bid", "ask", "call_bid"} & positions.keys():
        rivals += ["mid"]
    if "time" in positions and positions["time"] == positions.get("last_trade"):
        rivals += ["last_trade"]
    if "downloaded" in chosen:
        rivals += ["time", "date"]
    elif {"time", "date"} & positions.keys():
        rivals += ["downloaded"]
    for name in rivals:
        positions.pop(name, None)


def _check_complete(
    table: TextTable, names: list[str], columns: Columns, options: ReadOptions, note: Callable[[str], None]
) -> None:
    """Raise FileError, with the flags that would help, unless the columns give a strike, a right, a bid and an ask."""
    strikes = table.cells(columns.of("strike"))
    knows_right = columns.of("right", "is_call", "symbol", "call_bid") or has_rights(strikes)
    if knows_right and options.right:
        note("--right is not used, as the file tells calls from puts")
    if "mid" in columns:
        note("has no bids and asks, so its mid prices are taken as both")
    has = {
        "strike": columns.of("strike", *SYMBOL_COLUMNS),
        "right": knows_right or options.right,
        "bid": columns.of("bid", "call_bid", "mid"),
        "ask": columns.of("ask", "call_ask", "mid"),
    }
    missing = [name for name, found in has.items() if not found]
    if not missing:
        return
    advice = "pass " + " ".join(f"--column {name}=NAME" for name in missing)
    if {"bid", "ask"} <= set(missing) and ("symbol" in columns or {"strike", "right"} <= set(missing)):
        raise WrongKindError(
            f"{table.name}: is not a table of option quotes. If it is one, {advice}; {_listing(table)}"
        )
    if not any(table.sample):
        raise FileError(f"{table.name}: has a header but no rows that fit it")
    if missing == ["right"]:
        for place in names_of("right", columns.layout, names):
            if values := ", ".join(map(repr, sorted(set(table.sample[place]))[:4])):
                raise FileError(
                    f"{table.name}: found no column for right, as {table.header[place]} holds {values} and not C and "
                    f"P or call and put; if 1 or true means a call, pass --column is_call={table.header[place]}"
                )
        advice += ", or --right call or --right put if it has only those"
    elif {"strike", "right"} <= set(missing):
        symbols = [cell for place in names_of("symbol", columns.layout, names) for cell in table.sample[place][:1]]
        if symbols and not columns.layout.advice and len(re.findall(r"\d", symbols[0])) > 4:
            raise FileError(
                f"{table.name}: its symbols, such as {symbols[0]!r}, are in no known form; rewrite them as OSI "
                "symbols such as SPXW180105C02740000, or add columns for the root, expiry, strike and right"
            )
        advice = columns.layout.advice or f"{advice}, or --column symbol=NAME for option symbols"
    raise FileError(f"{table.name}: found no column for {', '.join(missing)}; {advice}; {_listing(table)}")


def _listing(table: TextTable) -> str:
    names = repr(", ".join(table.header))
    return f"its columns are {names if len(names) < 400 else names[:400] + '...'}"
