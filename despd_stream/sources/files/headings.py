"""What a column's heading, or a key in JSON, says that it holds."""

import re
import unicodedata

from despd_stream.sources.vendors.layouts import LAST_TRADE, LAYOUTS, ORDINARY_NAMES, Layout

# A price may have these words around its name, as in best_bid_price, bid1Price and bid_px_00.
_QUALIFIED = re.compile(r"(?:best|nbbo|top|option|quote|closing|close)*(.+?)1?(?:price|px|value|close)?(?:00|1)?")
_PRICES = ("strike", "bid", "ask", "mid", "call_bid", "call_ask", "put_bid", "put_ask", "underlying")
_UNIT = re.compile(r"\((?:\$|usd|points|pts)\)")
_MEANINGS: dict[str, set[str]] = {}
for _naming in (ORDINARY_NAMES, *(layout.names for layout in LAYOUTS)):
    for _ours, _theirs in _naming.items():
        for _name in _theirs.split():
            _MEANINGS.setdefault(_name, set()).add(_ours)


def plain_name(name: str) -> str:
    """Return a heading in lower case, with only its letters and digits and without a unit."""
    return "".join(filter(str.isalnum, _UNIT.sub("", unicodedata.normalize("NFKC", name).lower())))


def _bare(plain: str) -> str:
    """Return a price's name without the words that may stand around it."""
    match = _QUALIFIED.fullmatch(plain)
    return match[1] if match else plain


def names_of(ours: str, layout: Layout, names: list[str]) -> list[int]:
    """Return the positions of the headings in `names` that may stand for the column `ours`, best match first."""
    known = f"{layout.names.get(ours, '')} {ORDINARY_NAMES[ours]}".split()
    exact = [names.index(name) for name in known if name in names]
    if ours == "last_trade":
        # Of a date and a time in two columns, the date says more.
        places = [place for place, name in enumerate(names) if re.fullmatch(LAST_TRADE, name)]
        return sorted(places, key=lambda place: "date" not in names[place]) + exact
    bare = [place for place, name in enumerate(names) if ours in _PRICES and _bare(name) in known]
    return exact + sorted(bare, key=lambda place: len(names[place]))


def meanings(name: str) -> set[str]:
    """Return the columns of ours that a heading stands for in any layout."""
    plain = plain_name(name)
    return _MEANINGS.get(plain, set()) | _MEANINGS.get(_bare(plain), set()).intersection(_PRICES)
