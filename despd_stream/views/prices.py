"""Prices of any size, as people read them: Bitcoin at 100,000, an index at 5,000.25 and a share at 3.125."""

import math


def decimals(level: float) -> int:
    """Return the decimals that suit prices near this level. The dashboard's `format.js` has the same rule."""
    return 0 if level >= 50_000 else max(2, 3 - math.floor(math.log10(abs(level) or 1)))


def price(value: float, level: float | None = None) -> str:
    return f"{value:,.{decimals(value if level is None else level)}f}"
