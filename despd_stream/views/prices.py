"""Prices and chances as people read them: Bitcoin at 100,000, an index at 5,000.25 and a share at 3.125.

The dashboard's `format.js` has the same rules.
"""

import math


def decimals(level: float) -> int:
    """Return the decimals that suit prices near this level."""
    return 0 if level >= 50_000 else max(2, 3 - math.floor(math.log10(abs(level) or 1)))


def price(value: float, level: float | None = None) -> str:
    return f"{value:,.{decimals(value if level is None else level)}f}"


def chance(probability: float) -> str:
    """No chance is shown as none, or as certain: quotes do not tell that much."""
    if not 0.0001 <= probability <= 0.9999:
        return "< 0.01%" if probability < 0.5 else "> 99.99%"
    return f"{probability:.1%}" if 0.01 <= probability <= 0.99 else f"{probability:.2%}"


def levels(above: float | None, below: float | None) -> str:
    if above is not None and below is not None:
        return f"between {above:.10g} and {below:.10g}"
    return f"below {below:.10g}" if above is None else f"above {above:.10g}"
