"""Defines what a checkpoint holds of one maturity.

Fields may be added if they have defaults. Any other change needs a new version.
"""

from datetime import date
from typing import Any

import msgspec
import numpy as np

from despd_stream.errors import DespdError
from despd_stream.messages.ticks import Tick
from despd_stream.pipeline.monitor import MonitorState

VERSION = 1


class StateError(DespdError):
    """A maturity's stored state is corrupt, or comes from a later release."""


class TimelineState(msgspec.Struct):
    """Where a maturity's timeline stands. Times are nanoseconds, and 0 before the first tick."""

    start: int = 0
    end: int = 0
    """The open interval."""
    day_start: int = 0
    day_end: int = 0
    """The trade date that the book belongs to."""
    is_trading: bool = False
    changed: bool = False
    """Whether a price has changed since the last snapshot."""
    newest_quote: int = 0
    last_snapshot: int = 0
    printed_at: int = 0
    prints: list[float] = []
    """The index levels seen at `printed_at`, by which a repeat is known."""
    carried_level: float = 0.0
    """The level last taken from a quote in the open interval."""
    leap: Tick | None = None
    settled_at: int | None = None
    grew_at: int = 0
    """When the book last gained a contract."""
    silence: tuple[int, int] = (0, 0)
    """The start and end of the longest time without a quote since the last snapshot."""


class MaturityState(msgspec.Struct):
    """All that is needed to resume a maturity as if it had never stopped."""

    v: int
    root: str
    expiry: date
    timeline: TimelineState
    book: bytes
    warm_start: dict[str, Any] | None
    tracker: dict[str, Any]
    silent_seconds: float
    keyframe: dict[str, Any] | msgspec.UnsetType | None = msgspec.UNSET
    """The warm start of the last keyframe. Release 0.1.0 had no keyframes, and `warm_start` then stands in."""
    memory: dict[str, Any] | None = None
    monitor: MonitorState | None = None
    """Releases before 0.3.0 stored none."""

    def to_json(self) -> dict[str, Any]:
        """Return the state as plain JSON values.

        Raises an error if the values could not be read back, as happens when the state holds a NaN.
        """
        stored: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self, enc_hook=_plain))
        self.from_json(stored)
        return stored

    @staticmethod
    def from_json(stored: object) -> "MaturityState":
        """Read what `to_json` gave. Raise ValueError if it is corrupt or has another version."""
        version = stored.get("v") if isinstance(stored, dict) else None
        if isinstance(version, int) and version != VERSION:
            raise ValueError(f"it has version {version}, and this release reads version {VERSION}")
        return msgspec.convert(stored, MaturityState)


def _plain(value: object) -> object:
    """Turn a NumPy number or array, which any part's arithmetic can leave in its state, into Python's own."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} cannot be stored")
