"""The summary that a replay prints at its end: a table of maturities, totals, backtests and problems."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import accumulate

from despd_stream.config.rulebook import Rulebook
from despd_stream.market.products import ProductTable
from despd_stream.messages.decoding import Refusal
from despd_stream.messages.results import (
    AlertResult,
    AnchorResult,
    CalibrationResult,
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
)
from despd_stream.standalone.rule_summary import RuleSummary
from despd_stream.tracking.wording import count_of, describe_backtest

_MOST_ROWS = 60
# Fit times are counted in steps, so that a run of weeks takes no more memory than one of minutes.
_STEP_MILLISECONDS = 0.01
_MOST_LINES = 12
_IGNORED = {"expired": "came after their maturity's last trading time", "late": "were repeats or came late"}
_NUMBER = re.compile(r"\d[\d.,]*")


@dataclass
class _MaturityRow:
    """The counts and the newest figures of one maturity."""

    densities: int = 0
    degraded: int = 0
    no_fits: int = 0
    breaches: int = 0
    figures: dict[str, str] = field(default_factory=dict)
    outcome: str = ""
    problem: str = ""


class _Notes:
    """Counts remarks by kind. Of remarks that differ only in their numbers, the first stands for all."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, text: str, subject: str = "") -> None:
        kind = _NUMBER.sub("#", text)
        if kind in self._first or len(self._first) < _MOST_LINES:
            self._first.setdefault(kind, subject + text)
            self._counts[kind] += 1

    def lines(self, label: str) -> list[str]:
        return [
            f"{label}: {self._first[kind]}{f' (and likewise for {count_of(count - 1, self._noun)})' * (count > 1)}."
            for kind, count in self._counts.items()
        ]


class RunSummary:
    """Counts a run's results as they come, in memory that does not grow with its length."""

    def __init__(self, rulebook: Rulebook, products: ProductTable) -> None:
        self._rules = RuleSummary(rulebook, products)
        self.ticks = 0
        self.ignored: Counter[str] = Counter()
        self._maturities: dict[tuple[date, str], _MaturityRow] = defaultdict(_MaturityRow)
        self._fit_times: Counter[int] = Counter()
        self._refusals: Counter[str] = Counter()
        self._first_reason: dict[str, str] = {}
        self._notes = _Notes("more density")
        self._anchor_notes = _Notes("more anchor")
        self._settlement_notes = _Notes("more settlement")
        self._alerts: Counter[str] = Counter()
        self._first_pits: dict[tuple[date, str], PitResult] = {}
        self._calibrations: dict[str, CalibrationResult] = {}
        self._index: IndexResult | None = None

    def add(self, result: Result) -> None:
        """Count a result."""
        self._rules.add(result)
        if isinstance(result, IndexResult):
            self._index = result
        elif isinstance(result, CalibrationResult):
            self._calibrations[result.rule] = result
        elif isinstance(result, DensityResult):
            self._add_density(self._maturities[result.expiry, result.root], result)
        elif isinstance(result, NoFitResult):
            maturity = self._maturities[result.expiry, result.root]
            maturity.no_fits += 1
            maturity.problem = f"no fit at {_minute(result.as_of)}: {result.reason}"
        elif isinstance(result, AlertResult):
            self._alerts[result.event] += 1
            self._maturities[result.expiry, result.root].breaches += result.event == "breach"
        elif isinstance(result, AnchorResult):
            for warning in result.warnings:
                self._anchor_notes.add(warning, f"{result.root} {result.expiry}: ")
        elif isinstance(result, ClosedResult):
            for warning in result.warnings:
                self._settlement_notes.add(warning, f"{result.root} {result.expiry}: ")
            outcome = "missing" if result.settlement is None else f"{result.settlement:.2f}"
            self._maturities[result.expiry, result.root].outcome = outcome
        elif isinstance(result, PitResult) and result.final and not result.horizon:
            first = self._first_pits.setdefault((result.expiry, result.root), result)
            if result.id == first.id or result.anchor_as_of < first.anchor_as_of:
                self._first_pits[result.expiry, result.root] = result

    def add_refusal(self, refusal: Refusal) -> None:
        """Count a tick that the service would send to the dead letters."""
        self._refusals[refusal.code] += 1
        self._first_reason.setdefault(refusal.code, f"{refusal.reason}: {refusal.payload.decode()}")

    def lines(self, seconds: float) -> list[str]:
        """Return the summary of a run that took this long."""
        table = self._table() if self._maturities else []
        return [*table, self._totals(seconds), *self._forecast_lines(), *self._problem_lines()]

    def failure(self) -> str | None:
        """Say why there was no density, if there was none."""
        if self._fit_times:
            return None
        for (expiry, root), maturity in sorted(self._maturities.items()):
            if maturity.problem:
                return f"{root} {expiry} had {maturity.problem}"
        causes = [f"{count_of(count, 'tick')} {_IGNORED[reason]}" for reason, count in self.ignored.items()]
        if self._refusals:
            causes.append(f"{count_of(self._refusals.total(), 'tick')} refused")
        return "; ".join(causes) or "the input has events, but no quotes to fit"

    def _add_density(self, maturity: _MaturityRow, density: DensityResult) -> None:
        self._fit_times[round(1e3 * density.fit.seconds / _STEP_MILLISECONDS)] += 1
        maturity.densities += 1
        # The default corridor's percentiles if they are published, else the outermost.
        levels = density.percentiles
        names = ("5", "95") if {"5", "95"} <= levels.keys() else (min(levels, key=float), max(levels, key=float))
        maturity.figures = {
            "Last\nforward": f"{density.forward:.2f}",
            **{f"Last\n{name}%": f"{levels[name]:.2f}" for name in names},
            "Last\ninside": f"{density.fit.inside:.0%}",
        }
        if density.status == "degraded":
            maturity.degraded += 1
            maturity.problem = f"degraded at {_minute(density.as_of)}: {'; '.join(density.warnings)}"
        else:
            for warning in density.warnings:
                self._notes.add(warning)

    def _table(self) -> list[str]:
        """Return the table of maturities as lines of plain text.

        A narrow terminal wraps plain lines, whereas it would cut the figures of a drawn table short.
        """
        maturities = sorted(self._maturities.items())
        figures = max((maturity.figures for _, maturity in maturities), key=len)
        rows = [self._row(key, maturity, figures) for key, maturity in maturities[:_MOST_ROWS]]
        columns = []
        for heading in rows[0]:
            if any(row[heading] for row in rows):
                cells = [*heading.rpartition("\n")[::2], *(row[heading] for row in rows)]
                align, width = str.ljust if heading == "Maturity" else str.rjust, max(map(len, cells))
                columns.append([align(cell, width) for cell in cells])
        more = (
            [f"and {count_of(len(maturities) - _MOST_ROWS, 'later maturity')}"] if len(maturities) > _MOST_ROWS else []
        )
        return ["", *(" ".join(cells).rstrip() for cells in zip(*columns, strict=True)), *more, ""]

    def _row(self, key: tuple[date, str], maturity: _MaturityRow, figures: Iterable[str]) -> dict[str, str]:
        pit = self._first_pits.get(key)
        return {
            "Maturity": f"{key[1]} {key[0]}",
            "Densities": f"{maturity.densities:,}",
            **{heading: maturity.figures.get(heading, "") for heading in figures},
            "Breaches": f"{maturity.breaches or ''}",
            "Settled": maturity.outcome,
            "First\nPIT": f"{pit.z:.3f}" if pit else "",
        }

    def _totals(self, seconds: float) -> str:
        maturities = self._maturities.values()
        degraded, no_fits = sum(each.degraded for each in maturities), sum(each.no_fits for each in maturities)
        line = (
            f"{count_of(self.ticks, 'tick')} in {seconds:.1f} s gave {count_of(self._fit_times.total(), 'density')} "
            f"({degraded:,} degraded) and {count_of(no_fits, 'snapshot')} with no fit."
        )
        if self._fit_times:
            line += f" Median fit: {_STEP_MILLISECONDS * _median(self._fit_times):.2f} ms."
        return line

    def _forecast_lines(self) -> list[str]:
        lines = [
            f"Alerts: {count_of(self._alerts['breach'], 'breach')}, {count_of(self._alerts['reentry'], 'reentry')}."
        ]
        lines += self._rules.lines()
        if self._index:
            lines.append(f"{self._index.name}: {self._index.value:.2f} at {_minute(self._index.as_of)}.")
        for rule, calibration in sorted(self._calibrations.items()):
            lines += [f"Backtest of rule {rule}:", *(f"  {sentence}" for sentence in describe_backtest(calibration))]
        return lines

    def _problem_lines(self) -> list[str]:
        problems = [
            f"{root} {expiry}: {each.degraded:,} degraded, {each.no_fits:,} with no fit. Last: {each.problem}."
            for (expiry, root), each in sorted(self._maturities.items())
            if each.problem
        ]
        if len(problems) > _MOST_LINES:
            problems[_MOST_LINES:] = [
                f"There were such problems in {count_of(len(problems) - _MOST_LINES, 'later maturity')} too."
            ]
        if missing := sum(maturity.outcome == "missing" for maturity in self._maturities.values()):
            problems.append(
                f"{count_of(missing, 'maturity')} expired with no settlement; give the closes with --settlements."
            )
        return [
            *problems,
            *self._settlement_notes.lines("Warning"),
            *self._anchor_notes.lines("Note"),
            *self._notes.lines("Note"),
            *(
                f"Not used: {count_of(count, 'tick')} that {_IGNORED[reason]}."
                for reason, count in self.ignored.items()
            ),
            *(
                f"Refused: {count_of(count, 'tick')}. The first: {self._first_reason[code]}"
                for code, count in self._refusals.items()
            ),
        ]


def _median(counts: Counter[int]) -> int:
    values, half = sorted(counts), counts.total() / 2
    return next(
        value for value, seen in zip(values, accumulate(counts[value] for value in values), strict=True) if seen >= half
    )


def _minute(moment: datetime) -> str:
    return f"{moment:%F %R}"
