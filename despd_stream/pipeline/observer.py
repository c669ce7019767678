"""Reports what the pipeline does that leaves no trace in its results."""


class Observer:
    """Receives the pipeline's reports, on the event loop's thread. It ignores them; subclasses count or log them."""

    def ticks(self, count: int) -> None:
        """Record that `count` valid events have come in."""

    def ignored(self, reason: str, count: int) -> None:
        """Record that `count` valid events had no effect, because they were `late` or their maturity had `expired`."""

    def skipped(self, key: str) -> None:
        """Record that a snapshot was not fitted, because a newer one was waiting."""

    def fit_retried(self, key: str, reason: str) -> None:
        """Record that a fit hung or crashed, and is being started again."""

    def failed(self, key: str, stage: str, error: BaseException) -> None:
        """Record that one maturity's work raised an exception, which the pipeline has contained.

        `stage` is `book`, `forward`, `fit`, `tracker`, `checkpoint` or `restore`.
        """

    def forgotten(self, key: str) -> None:
        """Record that the pipeline no longer holds anything of this maturity."""
