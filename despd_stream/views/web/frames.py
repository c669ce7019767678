"""Works out what the dashboards show, once for all of them, and sends each one the parts that it has not seen.

A frame is a JSON object of named parts. The first frame of a stream has all of them, and replaces whatever the page
held. Later frames have those that changed. A slow browser skips the versions that came and went in between.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

from pydantic_core import to_json

from despd_stream.measures.names import DEFAULT_MEASURES, KINDS
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import AlertResult, DensityResult, PitResult
from despd_stream.store.interface import HISTORY_LENGTH, Store, StoreUnavailableError
from despd_stream.views.smile import measures_of, smile_for_page
from despd_stream.views.web.changes import ALERTS, ANCHORS, FIGURES, PITS, ChangeReader
from despd_stream.views.web.queries import MOST_ALERTS
from despd_stream.views.web.rules import RuleReviewer
from despd_stream.views.web.status import StatusJudge

_log = logging.getLogger(__name__)

_FRAME_SECONDS = 0.25
# An update that took long is followed by a pause some times as long, so that the fits keep most of the process.
_PAUSE_FACTOR, _LONGEST_PAUSE_SECONDS = 3.0, 2.0
# A maturity goes stale with no new result, so all are judged again this often.
_JUDGE_ALL_SECONDS = 2.0
# An empty frame follows this much silence. Its absence tells the page that it is cut off.
_HEARTBEAT_SECONDS = 1.0
_ALERTS_LISTED = 100
_PITS_SHOWN = 5000
# By default a density carries its quotes every five minutes, and one is kept every minute.
_SEARCHED_FOR_QUOTES = 6


class Parts:
    """Named pieces of JSON, each encoded once, in the order in which they last changed."""

    def __init__(self) -> None:
        self.version = 0
        self._parts: dict[str, tuple[int, bytes]] = {}

    def update(self, parts: dict[str, object]) -> None:
        for name, value in parts.items():
            member = to_json(name) + b":" + to_json(value, inf_nan_mode="null")
            if name not in self._parts or self._parts[name][1] != member:
                self.version += 1
                self._parts.pop(name, None)
                self._parts[name] = self.version, member

    def forget(self, name: str) -> None:
        """Leave a part out of future frames. Pages that hold it are not told."""
        self._parts.pop(name, None)

    def since(self, version: int) -> list[bytes]:
        """Return the members of a JSON object for the parts that have changed after a version."""
        members = []
        for changed_at, member in reversed(self._parts.values()):
            if changed_at <= version:
                break
            members.append(member)
        return members


@dataclass
class _Selection:
    """The parts for one maturity, which exist while any page has it open."""

    root: str
    expiry: date
    parts: Parts = field(default_factory=Parts)
    pages: int = 0
    is_ready: bool = False
    intervals: list[int] = field(default_factory=list)
    kept_times: list[datetime] = field(default_factory=list)
    density: DensityResult | None = None
    watched: list[str] = field(default_factory=list)


class FrameSource:
    """Reads the store four times a second while any page is open, however many pages there are."""

    def __init__(
        self, store: Store, judge: StatusJudge, reviewer: RuleReviewer, label: str, notice: Callable[[], str | None]
    ) -> None:
        self._store, self._judge, self._reviewer, self._notice = store, judge, reviewer, notice
        self._changes = ChangeReader(store)
        self._common = Parts()
        self._common.update({"label": label, "units": {kind: each.unit for kind, each in KINDS.items()}})
        self._selections: dict[str, _Selection] = {}
        self._alerts: list[AlertResult] = []
        self._pits: list[PitResult] = []
        self._listed: list[str] = []
        self._zones: dict[str, str] = {}
        self._rules: object = None
        self._conditions: object = None
        self._judge_all_at = 0.0
        self._pages = 0
        self._has_pages = asyncio.Event()
        self._refreshed = asyncio.Event()
        self._failure: StoreUnavailableError | None = None

    async def frames(self, root: str | None, expiry: date | None) -> AsyncGenerator[bytes, None]:
        """Yield one page's frames as server-sent events, with the detail of a maturity if one is given."""
        key = maturity_key(root, expiry) if root and expiry else ""
        selection = self._selections.setdefault(key, _Selection(root, expiry)) if root and expiry else None
        sources = [self._common, *([selection.parts] if selection else [])]
        seen, last_sent = [0] * len(sources), 0.0
        self._count_page(key, +1)
        try:
            while True:
                await self._refreshed.wait()
                if self._failure:
                    raise StoreUnavailableError(str(self._failure))
                if selection and not selection.is_ready:
                    continue
                members = [each for parts, version in zip(sources, seen, strict=True) for each in parts.since(version)]
                seen = [parts.version for parts in sources]
                if members or time.monotonic() - last_sent >= _HEARTBEAT_SECONDS:
                    last_sent = time.monotonic()
                    yield b"data: {" + b",".join(members) + b"}\n\n"
        finally:
            self._count_page(key, -1)

    def _count_page(self, key: str, change: int) -> None:
        self._pages += change
        self._has_pages.set() if self._pages else self._has_pages.clear()
        if selection := self._selections.get(key):
            selection.pages += change
            if not selection.pages:
                del self._selections[key]

    async def run(self) -> None:
        """Keep the parts current until cancelled. A failure ends the open streams, and their pages then reconnect."""
        while True:
            await self._has_pages.wait()
            began = time.monotonic()
            try:
                await self._refresh()
                self._failure = None
            except StoreUnavailableError as error:
                self._failure = error
            except Exception:
                if not self._failure:
                    _log.exception("The dashboard could not be updated.")
                self._failure = StoreUnavailableError("The server could not update the dashboard; see its log")
            if self._failure:
                self._changes.start_over()
            self._refreshed.set()
            self._refreshed.clear()
            pause = _PAUSE_FACTOR * (time.monotonic() - began)
            await asyncio.sleep(min(max(pause, _FRAME_SECONDS), _LONGEST_PAUSE_SECONDS))

    async def _refresh(self) -> None:
        changed = await self._changes.read()
        review = await self._reviewer.report()
        rules = [status.settings for status in review.rules]
        has_new_rules, self._rules = rules != self._rules, rules
        self._common.update({"notice": self._notice(), "review": review})
        has_judged_all = self._update_statuses(changed)
        if ALERTS in changed:
            self._alerts = await self._store.alerts(MOST_ALERTS)
            self._common.update({"alerts": self._alerts[:_ALERTS_LISTED], "alertCount": len(self._alerts)})
        if FIGURES in changed:
            self._common.update({"figures": await self._store.figures()})
        if PITS in changed:
            self._pits = await self._store.final_pits(_PITS_SHOWN)
            by_rule = defaultdict(list)
            for pit in self._pits:
                by_rule[pit.rule].append(round(pit.z, 4))
            self._common.update({"pitsByRule": by_rule})
        # A breach also ends with no alert, when its rule anchors anew, its horizon passes or its maturity settles.
        if changed & {ALERTS, ANCHORS, PITS} or has_new_rules or has_judged_all:
            self._common.update({"breaches": await self._reviewer.breaches()})
        if changed:
            roots = {each.root for each in self._changes.maturities.values()} | {each.root for each in self._alerts}
            self._zones |= {root: self._judge.products.venue(root).zone.key for root in roots - self._zones.keys()}
            self._common.update({"zones": self._zones})
        for key, selection in list(self._selections.items()):
            is_new = not selection.is_ready
            if is_new or has_new_rules or key in changed:
                await self._update_detail(selection)
            if is_new or changed & {ALERTS, PITS}:
                self._update_outcomes(selection)
            selection.is_ready = True

    def _update_statuses(self, changed: Collection[str]) -> bool:
        """Update the statuses of the changed maturities, or of all if that is due. Return whether all were updated."""
        maturities = self._changes.maturities
        # `despd view` gets no new results, but has not finished while it says that it is still reading.
        conditions = {"feed": self._judge.feed(), "isFinished": self._judge.finished() and not self._notice()}
        is_all_due = time.monotonic() >= self._judge_all_at or conditions != self._conditions
        is_all_due |= maturities.keys() != set(self._listed)
        if is_all_due:
            statuses = self._judge.statuses(list(maturities.values()))
            for key in set(self._listed) - maturities.keys():
                self._common.forget(f"maturity {key}")
            self._listed = [maturity_key(status.root, status.expiry) for status in statuses]
            self._common.update({"listed": self._listed, **conditions})
            self._conditions, self._judge_all_at = conditions, time.monotonic() + _JUDGE_ALL_SECONDS
        else:
            wanted = [maturities[key] for key in changed if key in maturities]
            statuses = self._judge.statuses(list(maturities.values()), wanted) if wanted else []
        self._common.update({f"maturity {maturity_key(each.root, each.expiry)}": each for each in statuses})
        return is_all_due

    async def _update_detail(self, selection: _Selection) -> None:
        key = selection.root, selection.expiry
        anchors = [anchor for anchor in await self._store.anchors(*key) if self._reviewer.is_in_force(anchor)]
        corridors, rules = await self._store.corridors(*key), self._reviewer.rules_covering(*key)
        selection.parts.update({"anchors": anchors, "corridors": corridors, "coveringRules": rules})
        # A maturity that is dropped from the store leaves its last picture on the page.
        density = await self._store.density(*key)
        watched = self._reviewer.measures_watched(*key)
        if density and (density, watched) != (selection.density, selection.watched):
            await self._update_density(selection, density, watched)
            selection.density, selection.watched = density, watched

    async def _update_density(self, selection: _Selection, density: DensityResult, watched: list[str]) -> None:
        key = selection.root, selection.expiry
        times = await self._store.kept_times(*key)
        parts: dict[str, Any] = {"live": await describe(density, watched), "keptTimes": times}
        if density.quotes:
            parts["quoted"] = parts["live"]["smile"]
        elif times != selection.kept_times:
            parts["quoted"] = await last_quoted_smile(self._store, *key, times)
        # The newest point may have been replaced by a later one of the same interval, so it is read again.
        points = await self._store.history(*key, since=selection.intervals[-1] if selection.intervals else 0)
        parts |= {f"point {point.interval}": point for point in points}
        selection.parts.update(parts)
        intervals = sorted({*selection.intervals, *(point.interval for point in points)})
        for interval in intervals[:-HISTORY_LENGTH]:
            selection.parts.forget(f"point {interval}")
        selection.intervals, selection.kept_times = intervals[-HISTORY_LENGTH:], times

    def _update_outcomes(self, selection: _Selection) -> None:
        key = selection.root, selection.expiry
        alerts = [each for each in self._alerts if (each.root, each.expiry) == key]
        pits = [each for each in self._pits if (each.root, each.expiry) == key]
        selection.parts.update({"ownAlerts": alerts, "finalPits": pits})


async def describe(density: DensityResult, watched: Sequence[str] = ()) -> dict[str, Any]:
    """Return a density as the page takes it: with its smile, and with the default and the `watched` measures."""

    def work() -> dict[str, Any]:
        measures, _ = measures_of(density, [*DEFAULT_MEASURES, *density.measures, *watched])
        smile = {"as_of": density.as_of, **smile_for_page(density)}
        return density.model_dump(exclude={"quotes"}) | {"measures": measures, "smile": smile}

    # In a thread, since the first call may have to wait for the compiler.
    return await asyncio.to_thread(work)


async def last_quoted_smile(store: Store, root: str, expiry: date, times: list[datetime]) -> dict[str, Any] | None:
    """Return the smile of the last density that carries its quotes, among those kept at the last few `times`."""
    for moment in times[::-1][:_SEARCHED_FOR_QUOTES]:
        density = await store.kept_density(root, expiry, moment)
        if density and density.quotes:
            return {"as_of": density.as_of, **await asyncio.to_thread(smile_for_page, density)}
    return None
