"""What a replay did, counted as it goes and told at its end."""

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
    CalibrationResult,
    ClosedResult,
    DensityResult,
    IndexResult,
    NoFitResult,
    PitResult,
    Result,
)
from despd_stream.standalone.rule_summary import RuleSummary

_MOST_ROWS = 60
# Fit times are counted in steps, so that a run of weeks takes no more memory than one of minutes.
_STEP_MILLISECONDS = 0.01
_MOST_LINES = 12
_IGNORED = {"expired": "came after their maturity's last trading time", "late": "were repeats or came late"}


@dataclass
class _Maturity:
    densities: int = 0
    degraded: int = 0
    no_fits: int = 0
    breaches: int = 0
    figures: dict[str, str] = field(default_factory=dict)
    outcome: str = ""
    problem: str = ""


class Summary:
    def __init__(self, rulebook: Rulebook, products: ProductTable) -> None:
        self._rules = RuleSummary(rulebook, products)
        self.ticks = 0
        self.ignored: Counter[str] = Counter()
        self._maturities: dict[tuple[date, str], _Maturity] = defaultdict(_Maturity)
        self._fit_times: Counter[int] = Counter()
        self._refusals: Counter[str] = Counter()
        self._first_reason: dict[str, str] = {}
        self._notes: dict[str, None] = {}
        self._alerts: Counter[str] = Counter()
        self._first_pits: dict[tuple[date, str], PitResult] = {}
        self._calibrations: dict[str, CalibrationResult] = {}
        self._index: IndexResult | None = None

    def add(self, result: Result) -> None:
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
        elif isinstance(result, ClosedResult):
            outcome = "missing" if result.settlement is None else f"{result.settlement:.2f}"
            self._maturities[result.expiry, result.root].outcome = outcome
        elif isinstance(result, PitResult) and result.final:
            first = self._first_pits.setdefault((result.expiry, result.root), result)
            if result.id == first.id or result.anchor_as_of < first.anchor_as_of:
                self._first_pits[result.expiry, result.root] = result

    def add_refusal(self, refusal: Refusal) -> None:
        self._refusals[refusal.code] += 1
        self._first_reason.setdefault(refusal.code, f"{refusal.reason}: {refusal.payload.decode()}")

    def lines(self, seconds: float) -> list[str]:
        table = self._table() if self._maturities else []
        return [*table, self._totals(seconds), *self._forecast_lines(), *self._problem_lines()]

    def failure(self) -> str | None:
        """Say why there was no density, if there was none."""
        if self._fit_times:
            return None
        for (expiry, root), maturity in sorted(self._maturities.items()):
            if maturity.problem:
                return f"{root} {expiry} had {maturity.problem}"
        causes = [f"{_count(count, 'tick')} {_IGNORED[reason]}" for reason, count in self.ignored.items()]
        if self._refusals:
            causes.append(f"{_count(self._refusals.total(), 'tick')} refused")
        return "; ".join(causes) or "there are events, but no quotes to fit"

    def _add_density(self, maturity: _Maturity, density: DensityResult) -> None:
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
        elif len(self._notes) < _MOST_LINES:
            self._notes.update(dict.fromkeys(density.warnings))

    def _table(self) -> list[str]:
        """Plain lines, which a narrow terminal wraps where a drawn table would cut its figures short."""
        maturities = sorted(self._maturities.items())
        figures = max((maturity.figures for _, maturity in maturities), key=len)
        rows = [self._row(key, maturity, figures) for key, maturity in maturities[:_MOST_ROWS]]
        columns = []
        for heading in rows[0]:
            if any(row[heading] for row in rows):
                cells = [*heading.rpartition("\n")[::2], *(row[heading] for row in rows)]
                align, width = str.ljust if heading == "Maturity" else str.rjust, max(map(len, cells))
                columns.append([align(cell, width) for cell in cells])
        more = [f"and {_count(len(maturities) - _MOST_ROWS, 'later maturity')}"] if len(maturities) > _MOST_ROWS else []
        return ["", *(" ".join(cells).rstrip() for cells in zip(*columns, strict=True)), *more, ""]

    def _row(self, key: tuple[date, str], maturity: _Maturity, figures: Iterable[str]) -> dict[str, str]:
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
            f"{_count(self.ticks, 'tick')} in {seconds:.1f} s gave {_count(self._fit_times.total(), 'density')} "
            f"({degraded:,} degraded) and {_count(no_fits, 'snapshot')} with no fit."
        )
        if self._fit_times:
            line += f" Median fit: {_STEP_MILLISECONDS * _median(self._fit_times):.2f} ms."
        return line

    def _forecast_lines(self) -> list[str]:
        lines = [f"Alerts: {_count(self._alerts['breach'], 'breach')}, {_count(self._alerts['reentry'], 'reentry')}."]
        lines += self._rules.lines()
        if self._index:
            lines.append(f"{self._index.name}: {self._index.value:.2f} at {_minute(self._index.as_of)}.")
        for rule, calibration in sorted(self._calibrations.items()):
            line = f"Rule {rule}: {_count(calibration.count, 'final PIT')}"
            if calibration.coverage is not None:
                line += f", {calibration.coverage:.0%} inside the corridor"
            if calibration.ks_p_value is not None and not calibration.warnings:
                line += f", Kolmogorov-Smirnov p = {calibration.ks_p_value:.2g}"
            lines.append(line + "".join(f"; {warning.partition(':')[0]}" for warning in calibration.warnings) + ".")
        return lines

    def _problem_lines(self) -> list[str]:
        problems = [
            f"{root} {expiry}: {each.degraded:,} degraded, {each.no_fits:,} with no fit. Last: {each.problem}."
            for (expiry, root), each in sorted(self._maturities.items())
            if each.problem
        ]
        if len(problems) > _MOST_LINES:
            problems[_MOST_LINES:] = [f"Likewise {_count(len(problems) - _MOST_LINES, 'later maturity')}."]
        if missing := sum(maturity.outcome == "missing" for maturity in self._maturities.values()):
            problems.append(f"{_count(missing, 'maturity')} expired with no settlement; see --settlements.")
        return [
            *problems,
            *(f"Note: {note}." for note in self._notes),
            *(f"Not used: {_count(count, 'tick')} that {_IGNORED[reason]}." for reason, count in self.ignored.items()),
            *(
                f"Refused: {_count(count, 'tick')}, the first because {self._first_reason[code]}"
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


def _count(number: int, noun: str) -> str:
    if number != 1:
        noun = noun[:-1] + "ies" if noun.endswith("y") else noun + ("es" if noun.endswith("ch") else "s")
    return f"{number:,} {noun}"
