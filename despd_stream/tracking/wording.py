"""Rules and alerts in words, the same in the terminal, on the dashboard and in a notification."""

from despd_stream.config.rules import Rule
from despd_stream.messages.results import AlertResult

_ANCHORS = {"first": "at the first good fit", "session": "each session", "week": "a week before expiry"}


def describe_alert(alert: AlertResult) -> str:
    rules = ", ".join([alert.rule, *alert.also])
    return f"{alert.as_of:%F %T} {alert.root} {alert.expiry} [{rules}] {describe_event(alert)}"


def describe_event(alert: AlertResult) -> str:
    if alert.probability is not None and alert.exceeds is not None:
        over = f", over {_percent(alert.exceeds)}" if alert.event == "breach" else ""
        return f"{alert.event}: {alert.probability:.1%} to settle {_range(alert.above, alert.below)}{over}"
    beyond = f" {'<' if alert.side == 'lower' else '>'} {alert.bound:.2f}" if alert.event == "breach" else ""
    return f"{alert.event}: {alert.level:.2f}{beyond}"


def explain_alert(alert: AlertResult) -> str:
    """Say what happened in sentences, for a reader who has not seen the rule."""
    maturity, when = f"{alert.root} {alert.expiry}", f"{alert.as_of:%F %T %z}"
    if alert.probability is not None and alert.exceeds is not None:
        return (
            f"The options on {maturity} give {alert.probability:.1%} to settling {_range(alert.above, alert.below)}, "
            f"which is {'over' if alert.event == 'breach' else 'back within'} the limit of {_percent(alert.exceeds)} "
            f"in rule {alert.rule}. The level is {alert.level:.2f}, at {when}."
        )
    is_above = (alert.side == "upper") == (alert.event == "breach")
    return (
        f"The level is {alert.level:.2f} at {when}, {'' if alert.event == 'breach' else 'back '}"
        f"{'above' if is_above else 'below'} the {alert.side} bound of {alert.bound:.2f} in rule {alert.rule}. "
        f"That corridor was taken from the options on {maturity} at {alert.anchor_as_of:%F %R}."
    )


def describe_rule(rule: Rule) -> str:
    if rule.exceeds is not None:
        return f"over {_percent(rule.exceeds)} to settle {_range(rule.above, rule.below)}"
    corridor = {
        "both": f"outside percentiles {rule.lower:g} to {rule.upper:g}",
        "lower": f"below percentile {rule.lower:g}",
        "upper": f"above percentile {rule.upper:g}",
    }[rule.sides]
    return f"{corridor}, anchored {_ANCHORS.get(rule.anchor) or f'every {rule.every_minutes:g} minutes'}"


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _range(above: float | None, below: float | None) -> str:
    if above and below:
        return f"between {above:.10g} and {below:.10g}"
    return f"above {above:.10g}" if above else f"below {below:.10g}"
