"""Reports what the pipeline does that leaves no trace in its results."""


class Observer:
    """Receives the pipeline's reports, on the event loop's thread. It ignores them; subclasses count or log them."""

    def ticks(self, count: int) -> None:
        """Valid events have come in."""

    def ignored(self, reason: str, count: int) -> None:
        """Valid events had no effect: they were `late`, or their maturity had `expired`."""

    def skipped(self, key: str) -> None:
        """A snapshot was not fitted, because a newer one was waiting."""

    def fit_retried(self, key: str, reason: str) -> None:
        """A fit hung or crashed, and is started again."""

    def failed(self, key: str, stage: str, error: BaseException) -> None:
        """One maturity's work raised an exception, which the pipeline has contained.

        `stage` is `book`, `forward`, `fit`, `tracker`, `checkpoint` or `restore`.
        """

    def forgotten(self, key: str) -> None:
        """Nothing is held of this maturity any more."""
