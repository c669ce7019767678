"""Writes prices, chances and measures for people: Bitcoin at 100,000, an index at 5,000.25, a share at 3.125.

The dashboard's `format.js` has the same rules.
"""

import math

from despd_stream.measures.names import parse_measure


def decimals(level: float) -> int:
    """Return the decimals that suit prices near this level."""
    return 0 if level >= 50_000 else max(2, 3 - math.floor(math.log10(abs(level) or 1)))


def price(value: float, level: float | None = None) -> str:
    """Write a price with the decimals that suit `level`, or else the price itself."""
    return f"{value:,.{decimals(value if level is None else level)}f}"


def chance(probability: float) -> str:
    """Write a probability as a percentage, but never as 0% or 100%, since quotes do not tell that much."""
    if not 0.0001 <= probability <= 0.9999:
        return "< 0.01%" if probability < 0.5 else "> 99.99%"
    return f"{probability:.1%}" if 0.01 <= probability <= 0.99 else f"{probability:.2%}"


def measure_value(name: str, value: float, forward: float) -> str:
    """Write a measure in the way that suits its unit."""
    return chance(value) if parse_measure(name).unit == "probability" else measure_error(name, value, forward)


def measure_error(name: str, error: float, forward: float) -> str:
    """Write an amount in a measure's unit, such as its standard error."""
    unit = parse_measure(name).unit
    if unit == "price":
        return f"{error:.{decimals(forward)}f}"
    if unit == "ratio":
        return f"{error:.{3 if abs(error) < 1 else 2}f}"
    return f"{error:.{3 if abs(error) < 0.001 else 2}%}"


def levels(above: float | None, below: float | None) -> str:
    """Name a range of levels, as in "between 4900 and 5100"."""
    if above is not None and below is not None:
        return f"between {above:.10g} and {below:.10g}"
    return f"below {below:.10g}" if above is None else f"above {above:.10g}"
