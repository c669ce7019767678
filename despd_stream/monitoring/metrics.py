"""The Prometheus metrics of `serve` and `live`."""

import logging
import time
from collections.abc import Iterable
from datetime import date
from functools import partial
from itertools import product

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics

from despd_stream.market.products import ProductTable
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import AlertResult, ClosedResult, DensityResult, IndexResult, NoFitResult, Result
from despd_stream.pipeline.observer import Observer

log = logging.getLogger(__name__)

_FIT_BUCKETS = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 2)
_ITERATION_BUCKETS = (1, 2, 3, 5, 8, 13, 20, 30, 50, 100)
_LATENCY_BUCKETS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)

_OF_MATURITY = ("root", "expiry")
_STAGES = ("book", "forward", "fit", "tracker", "message", "checkpoint", "restore", "figures")
_QUIET_SECONDS = 60


class Metrics(Observer):
    """Holds the metrics in a registry of its own, and updates them from the pipeline's events and results."""

    def __init__(self, rules: Iterable[str], products: ProductTable) -> None:
        self._products = products
        self._quiet_until: dict[tuple[str, str], float] = {}
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        self._ticks = self._counter("ticks", "Events read from the quotes topic.")
        self._ignored = self._counter("ignored_ticks", "Valid events that changed nothing.", "reason")
        self.rejects = self._counter("rejects", "Input sent to the dead-letter topic.", "reason")
        self._skipped = self._counter("skipped_snapshots", "Snapshots skipped for a newer one.")
        self._fits = self._counter("fits", "Fits by outcome; a failed one gives no density.", "outcome")
        self._fit_retries = self._counter("fit_retries", "Fits repeated because a worker hung or died.")
        self._failures = self._counter("internal_errors", "Exceptions that were contained, by stage of work.", "stage")
        self._alerts = self._counter("alerts", "Alerts published, repeats included.", "rule", "event", "side")
        self.webhook_deliveries = self._counter("webhook_deliveries", "Alerts posted to the webhook.", "outcome")
        self.checkpoints = self._counter("checkpoints", "Checkpoints written.")

        self._fit_seconds = self._histogram("fit_seconds", "Time of one fit.", _FIT_BUCKETS, "start")
        self._iterations = self._histogram("fit_iterations", "Iterations of one fit.", _ITERATION_BUCKETS, "start")
        self.tick_to_publish = self._histogram(
            "tick_to_publish_seconds",
            "From reading the closing tick to Kafka's receipt of a density.",
            _LATENCY_BUCKETS,
        )

        self._published_time = self._gauge(
            "density_published_timestamp_seconds", "When the newest density was sent, or restored.", *_OF_MATURITY
        )
        self._trading = self._gauge("maturity_trading", "1 in regular hours, until its last trade.", *_OF_MATURITY)
        self._of_density = [
            self._gauge("fit_lambda", "Smoothing parameter of the newest fit.", *_OF_MATURITY),
            self._gauge("fit_effective_dimension", "Effective dimension of the newest fit.", *_OF_MATURITY),
            self._gauge("fit_inside_ratio", "Share of quotes repriced inside bid/ask.", *_OF_MATURITY),
            self._gauge("density_degraded", "1 if the newest density is degraded.", *_OF_MATURITY),
            self._gauge("density_as_of_timestamp_seconds", "Event time of the newest density.", *_OF_MATURITY),
        ]
        self._of_maturity = [*self._of_density, self._published_time, self._trading]
        self._series: dict[str, list[Gauge]] = {}
        """The series of each maturity, kept because looking one up takes longer than setting it."""
        self.index = self._gauge("index", "The newest value of an index, on the instance that computes it.", "name")
        self.lag = self._gauge("consumer_lag", "Records of the quotes topic not yet read.", "partition")
        self.checkpoint_time = self._gauge("checkpoint_timestamp_seconds", "When state was last safe.", "partition")
        self.assigned_partitions = self._gauge("assigned_partitions", "Partitions of the quotes topic held.")
        self.halted_partitions = self._gauge("halted_partitions", "Partitions that wait for an operator.")
        self.split_maturities = self._gauge("split_maturities", "Maturities arriving on several partitions.")
        self.moving_maturities = self._gauge("moving_maturities", "Maturities waiting for their state to follow them.")
        self.silent_brokers = self._gauge("silent_brokers", "Addresses of Kafka brokers that do not answer.")
        self.undelivered_age = self._gauge(
            "undelivered_alert_age_seconds", "How long the oldest undelivered alert has waited.", "destination"
        )
        self.rule_watching = self._gauge("rule_watching", "Maturities on which the rule could alert now.", "rule")
        self.rule_missed = self._gauge("rule_missed", "Maturities on which it is due, and has no good fit.", "rule")
        self.rule_unmatched = self._gauge("rule_unmatched", "1 if the rule matches no quoted maturity.", "rule")
        self.rules_refused = self._gauge("rules_refused", "1 if the edited configuration file was refused.")
        self.up = self._gauge("up", "1 if the server answers.", "dependency")

        self.expect_alerts(rules)
        for outcome in ("converged", "unconverged", "failed"):
            self._fits.labels(outcome)
        for stage in _STAGES:
            self._failures.labels(stage)
        for outcome in ("delivered", "failed"):
            self.webhook_deliveries.labels(outcome)

    def expect_alerts(self, rules: Iterable[str]) -> None:
        """Create the alert counters of these rules at 0, since Prometheus sees no increase in a series born at 1."""
        for labels in product(rules, ("breach", "reentry"), ("lower", "upper")):
            self._alerts.labels(*labels)

    def ticks(self, count: int) -> None:
        self._ticks.inc(count)

    def ignored(self, reason: str, count: int) -> None:
        self._ignored.labels(reason).inc(count)

    def skipped(self, key: str) -> None:
        self._skipped.inc()

    def fit_retried(self, key: str, reason: str) -> None:
        self._fit_retries.inc()

    def failed(self, key: str, stage: str, error: BaseException) -> None:
        """Count an exception that was contained, and log it with its traceback.

        A fault can repeat with every tick, so each maturity and stage gets at most one line a minute.
        """
        self._failures.labels(stage).inc()
        now = time.monotonic()
        if self._quiet_until.get((key, stage), 0) > now:
            return
        self._quiet_until = {each: until for each, until in self._quiet_until.items() if until > now}
        self._quiet_until[key, stage] = now + _QUIET_SECONDS
        fields = {"maturity": key, "stage": stage}
        if stage == "checkpoint":
            problem = (
                f"the state of {key} cannot be stored, so its checkpoints repeat the last state that could be stored"
            )
            log.critical(
                f"{problem}. A restart or rebalance will lose the ticks that have come since then",
                exc_info=error,
                extra=fields,
            )
        else:
            log.error(
                f"an internal error occurred in the {stage} stage of {key}; the other maturities are not affected",
                exc_info=error,
                extra=fields,
            )

    def forgotten(self, key: str) -> None:
        self._series.pop(key, None)
        for gauge in self._of_maturity:
            gauge.remove(*key.split(":"))

    def published(self, result: Result) -> None:
        """Update the metrics for a result that has been published."""
        match result:
            case DensityResult():
                self._density(result)
            case NoFitResult():
                self._fits.labels("failed").inc()
            case AlertResult():
                self._alerts.labels(result.rule, result.event, result.side).inc()
            case ClosedResult():
                self.forgotten(maturity_key(result.root, result.expiry))
            case IndexResult():
                self.index.labels(result.name).set(result.value)

    def restored(self, key: str) -> None:
        """Create the series of a restored maturity, so that it goes stale even if no tick ever comes again."""
        root, expiry = key.split(":")
        self._start_clock(root, date.fromisoformat(expiry))

    def unassigned(self) -> None:
        """Drop every series of a partition or a maturity, since another instance may take them over."""
        self._series.clear()
        for gauge in (self.lag, self.checkpoint_time, *self._of_maturity):
            gauge.clear()
        for gauge in (self.assigned_partitions, self.halted_partitions):
            gauge.set(0)

    def _density(self, density: DensityResult) -> None:
        """Count a density's fit, and set its maturity's gauges."""
        fit = density.fit
        start = "warm" if fit.warm else "cold"
        self._fits.labels("converged" if fit.converged else "unconverged").inc()
        self._fit_seconds.labels(start).observe(fit.seconds)
        self._iterations.labels(start).observe(fit.iterations)
        if (key := maturity_key(density.root, density.expiry)) not in self._series:
            self._start_clock(density.root, density.expiry)
            self._series[key] = [gauge.labels(*key.split(":")) for gauge in (*self._of_density, self._published_time)]
        values = (fit.lambda_, fit.ed, fit.inside, density.status != "ok", density.as_of.timestamp(), time.time())
        for series, value in zip(self._series[key], values, strict=True):
            series.set(value)

    def _start_clock(self, root: str, expiry: date) -> None:
        labels = root, expiry.isoformat()
        self._published_time.labels(*labels).set_to_current_time()
        self._trading.labels(*labels).set_function(partial(self._is_trading, root, expiry))

    def _is_trading(self, root: str, expiry: date) -> bool:
        """Tell whether the maturity trades now. It goes by the wall clock, since it matters when no ticks come."""
        now, venue = time.time_ns(), self._products.venue(root)
        if now >= self._products.last_trading_ns(root, expiry):
            return False
        opens, closes = venue.hours_of(now)
        return opens <= now < closes

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"despd_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"despd_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
        return Histogram(f"despd_{name}", meaning, labels, registry=self.registry, buckets=buckets)
