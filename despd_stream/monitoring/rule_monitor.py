"""Keeps the service's rules current, and shows in the log and the metrics when one is not doing its work."""

import asyncio
from contextlib import suppress
from pathlib import Path

from despd_stream.config.reloading import Say, follow_rules, say_in_log
from despd_stream.config.rulebook import Rulebook
from despd_stream.monitoring.metrics import Metrics
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.tracking.review import RuleStatus
from despd_stream.views.web.rules import RuleReviewer

# A review reads every maturity's anchors, so a large surface gets fewer of them.
_REVIEW_SECONDS, _SECONDS_A_MATURITY = 2.0, 0.1


async def monitor_rules(
    config: Path | None, rulebook: Rulebook, reviewer: RuleReviewer, metrics: Metrics, say: Say = say_in_log
) -> None:
    """Reload the rules when `config` is edited, and report the state of each rule, until cancelled."""
    metrics.rules_refused.set_function(lambda: rulebook.refused is not None)
    rulebook.listeners.append(lambda rules: metrics.expect_alerts(rule.name for rule in rules))
    async with asyncio.TaskGroup() as tasks:
        if config:
            tasks.create_task(follow_rules(config, rulebook, say))
        unmatched: set[str] = set()
        while True:
            with suppress(StoreUnavailableError):
                statuses = (await reviewer.report()).rules
                _export(statuses, metrics)
                for status in statuses:
                    if status.state == "unmatched" and status.name not in unmatched:
                        say(f"rule {status.name} matches nothing: {status.reason}", True)
                unmatched = {status.name for status in statuses if status.state == "unmatched"}
            await asyncio.sleep(max(_REVIEW_SECONDS, _SECONDS_A_MATURITY * reviewer.maturities))


def _export(statuses: list[RuleStatus], metrics: Metrics) -> None:
    for gauge in (metrics.rule_watching, metrics.rule_missed, metrics.rule_unmatched):
        gauge.clear()
    for status in statuses:
        metrics.rule_watching.labels(status.name).set(status.watching)
        metrics.rule_missed.labels(status.name).set(len(status.missed))
        metrics.rule_unmatched.labels(status.name).set(status.state == "unmatched")
