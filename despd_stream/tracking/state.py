"""What a tracker stores in a checkpoint, and how the checkpoints of earlier releases are read."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from despd_stream.config.rules import Rule
from despd_stream.errors import DespdError
from despd_stream.tracking.anchoring import Waiting
from despd_stream.tracking.corridor import Corridor
from despd_stream.tracking.forecast import ReplacedForecast
from despd_stream.tracking.level import Level, LevelState
from despd_stream.tracking.measure_watch import MeasureWatch


class TrackerStateError(DespdError):
    """A stored tracker is corrupt, or comes from a later release."""


@dataclass(slots=True)
class TrackerState:
    """All that a tracker knows of its maturity. Dictionaries are keyed by the name of the rule."""

    v: Literal[2]
    levels: LevelState = field(default_factory=LevelState)
    waiting: Waiting = field(default_factory=Waiting)
    corridors: dict[str, Corridor] = field(default_factory=dict)
    withdrawn: dict[str, Corridor] = field(default_factory=dict)
    """Corridors whose rule has gone. An anchor cannot be made again, so a slip in an edit must not cost one."""
    replaced: list[ReplacedForecast] = field(default_factory=list)
    ended: dict[str, int] = field(default_factory=dict)
    """When each rule whose corridor has reached its horizon had anchored that corridor."""
    last_level: Level | None = None
    """The level at the last snapshot, kept while a corridor has a horizon."""
    running_pit_at: int | None = None
    measures: dict[str, MeasureWatch] = field(default_factory=dict)
    unjudged: list[str] = field(default_factory=list)
    strikes: list[float] = field(default_factory=list)
    """The strikes of the last trade date, kept only for an underlying that can split."""
    settlements: list[Level] = field(default_factory=list)
    revision: int = 0
    reported_unsettled: bool = False


@cache
def _codec() -> TypeAdapter[TrackerState]:
    return TypeAdapter(TrackerState)


def dump_state(state: TrackerState) -> dict[str, Any]:
    """Return the state as plain JSON values."""
    stored: dict[str, Any] = _codec().dump_python(state, mode="json", exclude_defaults=True)
    return stored


def load_state(stored: dict[str, Any]) -> TrackerState:
    """Read the state that this or an earlier release stored. Raises TrackerStateError if it cannot be read."""
    try:
        return _codec().validate_python(_from_version_1(stored) if stored["v"] == 1 else stored)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise TrackerStateError(f"the tracker's state is unreadable at '{place}': {problem['msg']}") from None
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise TrackerStateError(f"the tracker's state is unreadable: {error!r}") from None


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of 0.1.0 and 0.2.0, which had flags where there are now times, and only probability rules."""
    levels = dict(stored.get("levels", {}))
    watched, forward, basis = (levels.get(name) for name in ("watched", "forward", "basis"))
    if forward:
        levels["forward_changed_at"] = forward[0]
    if watched and (levels.get("disputed") or (not levels.get("held") and watched[1] != levels.get("last_print"))):
        levels["watched"] = [*watched, "forward"]
    if watched and levels.get("last_print"):
        changed_at = watched[0] if levels.get("moved") else basis[0] if basis else 0
        levels["index_change"] = [changed_at, watched[1] if levels.get("held") else levels["last_print"]]
        if levels.get("printed"):
            levels["printed_at"] = max(watched[0], levels.get("printed_at") or 0)
    measures = {}
    for name, odds in stored.get("odds", {}).items():
        condition = Rule(name=name, when="probability", above=odds["above"], below=odds["below"], exceeds=0.5).condition
        if condition:
            measures[name] = odds | {"measure": condition.measure, "kind": "over", "beyond_since": odds["over_since"]}
    settlements = [[*each, "settlement"] for each in stored.get("settlements", [])]
    return stored | {"v": 2, "levels": levels, "measures": measures, "settlements": settlements}
