"""The names of measures, such as `p5` or `below(-2%)`, and their units. Settings can check a name without NumPy."""

import math
import re
from collections.abc import Mapping
from difflib import get_close_matches
from functools import lru_cache
from typing import Literal, NamedTuple

from despd_stream.errors import DespdError

Unit = Literal["price", "share", "volatility", "probability", "ratio"]
"""A share is a fraction of the forward, a volatility is a fraction per root of a year, and a ratio is a pure number."""

DEFAULT_MEASURES = ("width", "atm_vol", "expected_move", "l_skewness", "l_kurtosis")


class MeasureError(DespdError, ValueError):
    """The name of a measure cannot be read. The message says how to write it."""


class MeasureKind(NamedTuple):
    """A family of measures: how it is written, its unit, and the least and greatest value that it can take."""

    form: str
    unit: Unit
    least: float = 0.0
    greatest: float = math.inf


KINDS: Mapping[str, MeasureKind] = {
    "percentile": MeasureKind("p5", "price"),
    "forward": MeasureKind("forward", "price"),
    "sd": MeasureKind("sd", "price"),
    "skewness": MeasureKind("skewness", "ratio", -math.inf),
    "kurtosis": MeasureKind("kurtosis", "ratio", 1.0),
    "width": MeasureKind("width", "share", 0.0, 20.0),
    "atm_vol": MeasureKind("atm_vol", "volatility"),
    "expected_move": MeasureKind("expected_move", "share", 0.0, 2.0),
    "variance_swap": MeasureKind("variance_swap", "volatility"),
    "l_skewness": MeasureKind("l_skewness", "ratio", -1.0, 1.0),
    "l_kurtosis": MeasureKind("l_kurtosis", "ratio", -0.25, 1.0),
    "below": MeasureKind("below(X)", "probability", 0.0, 1.0),
    "above": MeasureKind("above(X)", "probability", 0.0, 1.0),
    "between": MeasureKind("between(X,Y)", "probability", 0.0, 1.0),
    "touch": MeasureKind("touch(X)", "probability", 0.0, 1.0),
    "shortfall": MeasureKind("shortfall(5)", "share", -1.0, 0.0),
}

_LEVEL_FORMS = "a price such as 7400, or a move from the forward such as -2%"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_LONGEST_NAME = 80
# What desks call a measure, where the spelling is no guide.
_SYNONYMS = {"iv": "atm_vol", "vol": "atm_vol", "volatility": "atm_vol", "median": "p50", "mean": "forward"}
_SYNONYMS |= {"std": "sd", "var": "p5", "cvar": "shortfall(5)", "es": "shortfall(5)", "vix": "variance_swap"}


class MeasureLevel(NamedTuple):
    """A price or, if `is_relative`, a move from the forward as a fraction."""

    value: float
    is_relative: bool = False

    def price(self, forward: float) -> float:
        return forward * (1 + self.value) if self.is_relative else self.value


class Measure(NamedTuple):
    """A name that has been read.

    Attributes:
        name: The name as it was written, which is its key in messages.
        kind: Its key in `KINDS`.
        levels: The levels of `below`, `above`, `between` and `touch`.
        probability: The fraction of outcomes that a percentile or `shortfall` speaks of.
    """

    name: str
    kind: str
    levels: tuple[MeasureLevel, ...] = ()
    probability: float = math.nan

    @property
    def unit(self) -> Unit:
        return KINDS[self.kind].unit

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that any density can give."""
        return KINDS[self.kind].least, KINDS[self.kind].greatest


@lru_cache(maxsize=1024)
def parse_measure(name: str) -> Measure:
    """Read the name of a measure. Case and spaces around the parts do not matter.

    Raises:
        MeasureError: The name is unknown, or its arguments are wrong.
    """
    if not isinstance(name, str) or len(name) > _LONGEST_NAME:
        raise MeasureError(
            f"a measure is a short name such as 'atm_vol' or 'below(-2%)', not {name!r:.{_LONGEST_NAME}}"
        )
    plain = name.strip().lower().replace("\N{MINUS SIGN}", "-")
    if percentile := re.fullmatch(rf"p({_NUMBER})", plain):
        return Measure(name, "percentile", probability=_percentage(name, percentile[1]))
    kind, bracket, rest = (part.strip() for part in plain.partition("("))
    if kind not in KINDS or kind == "percentile":
        raise MeasureError(_unknown(name, kind))
    form = KINDS[kind].form
    arguments = [each.strip() for each in rest[:-1].split(",")] if rest.endswith(")") else []
    if bool(bracket) != ("(" in form) or len(arguments) != form.count("(") + form.count(","):
        hint = f", where a level is {_LEVEL_FORMS}" if "X" in form else ""
        raise MeasureError(f"the measure {name!r} must be written as {form}{hint}")
    if kind == "shortfall":
        return Measure(name, kind, probability=_percentage(name, arguments[0].removesuffix("%")))
    levels = tuple(map(parse_level, arguments))
    if len(levels) == 2 and levels[0].is_relative == levels[1].is_relative and levels[0].value >= levels[1].value:
        raise MeasureError(f"the first level of {name!r} must be lower than the second")
    return Measure(name, kind, levels)


def parse_level(text: str) -> MeasureLevel:
    """Read a price such as `7400`, or a move from the forward such as `-2%`. Raises MeasureError otherwise."""
    found = re.fullmatch(rf"([+-]?{_NUMBER}) *(%?)", text.strip().lower())
    if found and math.isfinite(value := float(found[1])):
        level = MeasureLevel(value / 100, True) if found[2] else MeasureLevel(value)
        if level.price(1.0) > 0:
            return level
    raise MeasureError(f"{text!r} is not a level above zero; write {_LEVEL_FORMS}")


def _percentage(name: str, text: str) -> float:
    if not (re.fullmatch(_NUMBER, text) and 0 < float(text) < 100):
        raise MeasureError(f"the measure {name!r} needs a percentage between 0 and 100, as in p97.5 or shortfall(5)")
    return float(text) / 100


def _unknown(name: str, kind: str) -> str:
    forms = {key: each.form for key, each in KINDS.items()}
    nearest = get_close_matches(kind, forms | _SYNONYMS, n=1)
    suggestion = f" Did you mean {(forms | _SYNONYMS)[nearest[0]]}?" if nearest else ""
    return f"there is no measure named {name!r}.{suggestion} The measures are {', '.join(forms.values())}"
