"""Rules and alerts in words, the same in the terminal, on the dashboard and in a notification."""

import re

from despd_stream.config.rules import Rule
from despd_stream.measures.names import parse_measure
from despd_stream.messages.results import AlertResult, CalibrationResult
from despd_stream.messages.results.tracking import RISK_AVERSIONS

_ANCHORS = {"first": "at the first good fit", "session": "each session", "week": "a week before expiry"}
_LEVELS = {"index": "index", "forward": "level that the options imply", "settlement": "settlement"}


def describe_alert(alert: AlertResult) -> str:
    """Return an alert as one line, with its time, maturity and rules."""
    rules = ", ".join([alert.rule, *alert.also])
    return f"{alert.as_of:%F %T} {alert.root} {alert.expiry} [{rules}] {describe_event(alert)}"


def describe_event(alert: AlertResult) -> str:
    """Return what happened in a few words. A level that is not the index says what it is."""
    is_breach = alert.event == "breach"
    if alert.probability is not None and alert.exceeds is not None:
        over = f", over {_percent(alert.exceeds)}" if is_breach else ""
        return f"{alert.event}: {alert.probability:.1%} to settle {_range(alert.above, alert.below)}{over}"
    if alert.measure is not None:
        return f"{alert.event}: {_measure_state(alert, alert.measure)}"
    beyond = f" {'<' if alert.side == 'lower' else '>'} {alert.bound:.2f}" if is_breach else ""
    source = f" ({alert.source})" if alert.source in ("forward", "settlement") else ""
    return f"{alert.event}: {alert.level:.2f}{beyond}{source}"


def explain_alert(alert: AlertResult) -> str:
    """Say what happened in sentences, for a reader who has not seen the rule."""
    maturity, when = f"{alert.root} {alert.expiry}", f"{alert.as_of:%F %T %z}"
    if alert.probability is not None and alert.exceeds is not None:
        return (
            f"The options on {maturity} give {alert.probability:.1%} to settling {_range(alert.above, alert.below)}, "
            f"which is {'over' if alert.event == 'breach' else 'back within'} the limit of {_percent(alert.exceeds)} "
            f"in rule {alert.rule}. The level is {alert.level:.2f}, at {when}."
        )
    if alert.measure is not None:
        return (
            f"In the options on {maturity}, {_measure_state(alert, alert.measure)}. That "
            f"{'breaches' if alert.event == 'breach' else 'ends the breach of'} rule {alert.rule}. "
            f"The level is {alert.level:.2f}, at {when}."
        )
    is_above = (alert.side == "upper") == (alert.event == "breach")
    return (
        f"The {_LEVELS.get(alert.source or '', 'level')} is {alert.level:.2f} at {when}, "
        f"{'' if alert.event == 'breach' else 'back '}{'above' if is_above else 'below'} the {alert.side} bound of "
        f"{alert.bound:.2f} in rule {alert.rule}. "
        f"That corridor was taken from the options on {maturity} at {alert.anchor_as_of:%F %R}."
    )


def describe_rule(rule: Rule) -> str:
    """Return what breaches a rule, in a few words."""
    if rule.exceeds is not None:
        return f"over {_percent(rule.exceeds)} to settle {_range(rule.above, rule.below)}"
    if condition := rule.condition:
        amount = _percent(condition.amount) if condition.is_relative else f"{condition.amount:.10g}"
        if condition.within_minutes:
            return f"{condition.measure} {condition.kind} by {amount} within {_minutes(condition.within_minutes)}"
        return f"{condition.measure} {condition.kind} {amount}"
    corridor = {
        "both": f"outside percentiles {rule.lower:g} to {rule.upper:g}",
        "lower": f"below percentile {rule.lower:g}",
        "upper": f"above percentile {rule.upper:g}",
    }[rule.sides]
    if rule.horizon and rule.anchor == "first":
        return f"{corridor} for the horizon {rule.horizon}, anchored anew when that ends"
    horizon = f" for the horizon {rule.horizon}" if rule.horizon else ""
    return f"{corridor}{horizon}, anchored {_ANCHORS.get(rule.anchor) or f'every {_minutes(rule.every_minutes or 0)}'}"


def _measure_state(alert: AlertResult, measure: str) -> str:
    """Return a measure's value and, for a breach, the limit that it passed or the value that it came from."""
    form = ".2f" if parse_measure(measure).unit == "price" else ".4g"
    state = f"{measure} is {alert.value:{form}}"
    if alert.event == "reentry":
        return state
    if alert.reference is None:
        return f"{state}, {'over' if alert.side == 'upper' else 'under'} {alert.bound:{form}}"
    way = "up" if alert.side == "upper" else "down"
    return f"{state}, {way} from {alert.reference:{form}} within {_minutes(alert.within_minutes or 0)}"


def _minutes(minutes: float) -> str:
    return f"{minutes:g} minute{'s' * (minutes != 1)}"


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _range(above: float | None, below: float | None) -> str:
    if above and below:
        return f"between {above:.10g} and {below:.10g}"
    return f"above {above:.10g}" if above else f"below {below:.10g}"


def describe_backtest(result: CalibrationResult) -> list[str]:
    """Tell one rule's backtest in sentences, with the verdict last."""
    sentences = []
    if result.coverage is not None and result.expected_coverage is not None:
        judged = "" if result.settlements is None else f" of {count_of(result.settlements, 'distinct outcome')}"
        sides = f": {result.misses_below:,} missed below and {result.misses_above:,} above" if judged else ""
        sentences.append(
            f"{count_of(result.count, 'forecast')}{judged}, {result.coverage:.0%} inside the corridor where "
            f"{result.expected_coverage:.0%} was expected{sides}."
        )
    if result.touches is not None:
        sentences.append(
            f"The level left the corridor at some time in {count_of(result.touches, 'forecast')}, against "
            f"{result.expected_touches:,.1f} expected if it is watched without a break."
        )
    if result.independent is not None and result.ks_p_value is not None:
        sentences.append(
            f"On the {result.independent:,} forecasts that do not overlap, p is {result.coverage_p_value:.2g} for the "
            f"number of misses, {result.ks_p_value:.2g} by Kolmogorov-Smirnov and {result.berkowitz_p_value:.2g} by "
            "Berkowitz."
        )
        sentences.append(_risk_aversion(result))
    sentences += [f"Warning: {warning}." for warning in result.warnings if "doubtful" in warning]
    return [*sentences, *filter(None, [result.verdict])]


def count_of(number: int, noun: str) -> str:
    """Return a number with its noun, in the plural where it needs one: "2 breaches"."""
    if number != 1:
        noun = re.sub(r"(?<![aeiou])y$", "ie", noun) + ("es" if noun.endswith("ch") else "s")
    return f"{number:,} {noun}"


def _risk_aversion(result: CalibrationResult) -> str:
    best, low, high = result.risk_aversion, result.risk_aversion_low, result.risk_aversion_high
    least, most = RISK_AVERSIONS[0], RISK_AVERSIONS[-1]
    if low is None and high is None:
        return f"These outcomes single out no risk aversion between {least:g} and {most:g}."
    start, end = f"under {least:g}" if low is None else f"{low:g}", f"over {most:g}" if high is None else f"{high:g}"
    estimate = f"{best:g}" if best is not None else start if low is None else end
    return f"A risk aversion of {estimate} would have calibrated best (95% interval: {start} to {end})."
