"""The report's first section: whether each rule's corridors held, with the verdict before the evidence."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from despd_stream.config.rules import Rule
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import PitResult
from despd_stream.tracking.calibration import calibrate, independent, is_covered
from despd_stream.tracking.wording import describe_backtest, describe_rule
from despd_stream.views.report.digest import Digest
from despd_stream.views.report.figures import BLUE, GREY, RED, Chart, Figure, band, clock, dots, figure, line
from despd_stream.views.report.layout import Finding, Section
from despd_stream.views.report.sampling import spread

_FEWEST_FOR_CHART, _FEWEST_FOR_HISTOGRAM = 5, 20
_QQ_POINTS = 600
_NORMAL = NormalDist()
_INTRODUCTION = (
    "A rule makes a forecast by fixing a corridor between two percentiles of the density at one moment, its anchor. "
    "The forecast is judged when the expiry settles, or when the corridor's horizon ends."
)
_HOW_TO_READ = (
    "Each dot is one forecast. Its PIT, z, is the probability that the anchored density gave to ending at or below "
    "the actual outcome. If the densities are right, the dots follow the line, and the bars of a histogram are "
    "level. Dots that rise more steeply mean that the densities were too narrow. Risk premia bend the dots away "
    "from the line even in a sound market."
)


def backtest_section(digest: Digest, rules: Sequence[Rule]) -> Section:
    """Return the verdict on each rule that has a final PIT. `rules` explain the names that they match."""
    title, by_rule = "Backtest", digest.final_pits()
    if not by_rule:
        text = (
            "There is no verdict, because no corridor has been judged. A verdict needs a rule with a corridor, and "
            "its outcomes, which a replay takes from --settlements."
        )
        return Section(title, text, is_always_shown=True)
    sound = {name: [pit for pit in pits if not pit.warnings] for name, pits in by_rule.items()}
    tested = {name: independent(pits) for name, pits in sound.items()}
    findings, charts = [], {}
    # The rule with the most evidence comes first.
    for name in sorted(by_rule, key=lambda name: -len(tested[name])):
        *evidence, verdict = describe_backtest(calibrate(by_rule[name]))
        findings.append(Finding(f"Rule {name}: {_meaning(name, by_rule[name], rules)}", verdict, " ".join(evidence)))
        if (count := len(tested[name])) >= _FEWEST_FOR_CHART:
            charts[f"Rule {name}: {count:,} forecasts that do not overlap"] = pit_chart(tested[name], digest.products)
        if len(sound[name]) >= max(count + 1, _FEWEST_FOR_CHART):
            everything = pit_chart(sound[name], digest.products, has_envelope=False)
            charts[f"Rule {name}: all {len(sound[name]):,} forecasts, which overlap"] = everything
    return Section(title, _INTRODUCTION, charts, findings=findings, chart_text=_HOW_TO_READ if charts else "")


def _meaning(name: str, pits: list[PitResult], rules: Sequence[Rule]) -> str:
    """Describe a rule from the settings if one there agrees with its PITs, and otherwise from the PITs alone."""
    last = max(pits, key=lambda pit: pit.anchor_as_of)
    known = [rule for rule in rules if rule.name == name] or ([Rule(name=name)] if name in ("session", "week") else [])
    if known and (known[0].lower, known[0].upper) == (last.lower_percentile, last.upper_percentile):
        return describe_rule(known[0])
    horizon = f", for the next {last.horizon}" if last.horizon else ""
    return f"outside percentiles {last.lower_percentile:g} to {last.upper_percentile:g}{horizon}"


def pit_chart(pits: list[PitResult], products: ProductTable, has_envelope: bool = True) -> Chart:
    """Return the paper's normal QQ plot, and a histogram if there are enough PITs.

    The envelope is 1.96 standard errors of each order statistic, which holds only for independent forecasts.
    """
    ranked = sorted(pits, key=lambda pit: pit.normal)
    count = len(ranked)
    ranks = spread(range(count), _QQ_POINTS)
    shown = [ranked[rank] for rank in ranks]
    expected = [_NORMAL.inv_cdf((rank + 0.5) / count) for rank in ranks]
    grid = np.linspace(-1, 1, 41) * max(expected[-1] * 1.05, 1.0)
    error = np.array([1.96 * np.sqrt(_NORMAL.cdf(x) * _NORMAL.cdf(-x) / count) / _NORMAL.pdf(x) for x in grid])
    envelope = band("95% envelope", grid, grid - error, grid + error, GREY, isDashed=True, isMute=True)
    marks = [*([envelope] if has_envelope else []), line("calibrated", grid[[0, -1]], grid[[0, -1]], GREY, isMute=True)]
    for name, colour, covered in (("ended inside the corridor", BLUE, True), ("ended outside", RED, False)):
        chosen = [(x, pit) for x, pit in zip(expected, shown, strict=True) if is_covered(pit) == covered]
        text = [
            f"{pit.root} {pit.expiry}, anchored {clock(pit.anchor_as_of, products.venue(pit.root))}: z {pit.z:.3f}"
            for _, pit in chosen
        ]
        size = 7 if count < 200 else 4
        marks.append(dots(name, (x for x, _ in chosen), (pit.normal for _, pit in chosen), colour, size, text=text))
    across, up = {"title": "Standard normal quantile", "digits": 2}, {"title": "Φ⁻¹(z)", "digits": 2}
    quantiles = figure(marks, 340, across, up, isHalf=True)
    return [quantiles] if count < _FEWEST_FOR_HISTOGRAM else [quantiles, _histogram(pits)]


def _histogram(pits: list[PitResult]) -> Figure:
    counts, edges = np.histogram([pit.z for pit in pits], bins=10, range=(0, 1))
    outline = [0, *np.repeat(counts, 2).tolist(), 0]
    text = [f"z from {low:.1f} to {low + 0.1:.1f}" for low in edges[:-1]]
    marks = [
        line("forecasts", np.repeat(edges, 2), outline, BLUE, 1, fill=0.4, isMute=True),
        dots("", edges[:-1] + 0.05, counts.tolist(), BLUE, 0, label="forecasts", text=text, isUndated=True),
        line("calibrated", [0, 1], [len(pits) / len(counts)] * 2, GREY, isMute=True),
    ]
    return figure(marks, 340, {"title": "z", "range": [0, 1]}, {"title": "Forecasts", "fromZero": True}, isHalf=True)
