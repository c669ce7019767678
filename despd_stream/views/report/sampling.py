"""Even samples of bounded length, which keep a report small however long its results are."""

from array import array
from collections import Counter
from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import Generic, TypeVar

import numpy as np

Item = TypeVar("Item")
Kind = TypeVar("Kind", bound=Hashable)

_SERIES_LENGTH = 2000


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most this many items, evenly spaced, with the first and the last among them."""
    return [items[round(place)] for place in np.linspace(0, len(items) - 1, min(most, len(items)))]


class SampledSeries(Generic[Item]):
    """An even sample of a series of unknown length, with its newest item."""

    def __init__(self) -> None:
        self._kept: dict[datetime, Item] = {}
        self._newest: tuple[datetime, Item] | None = None
        self._seen = 0
        self._stride = 1

    def add(self, moment: datetime, item: Item) -> None:
        if self._newest is None or moment >= self._newest[0]:
            self._newest = moment, item
        if self._seen % self._stride == 0:
            self._kept[moment] = item
        self._seen += 1
        if len(self._kept) > _SERIES_LENGTH:
            self._kept = dict(list(self._kept.items())[::2])
            self._stride *= 2

    def in_order(self) -> list[Item]:
        items = self._kept | dict([self._newest] if self._newest else [])
        return [items[moment] for moment in sorted(items)]


class DistinctCounter(Generic[Kind]):
    """Counts results by kind, and a repeated result only once. It keeps eight bytes for each."""

    def __init__(self) -> None:
        self._ids: dict[Kind, array[int]] = {}

    def add(self, kind: Kind, result_id: str) -> None:
        if kind not in self._ids:
            self._ids[kind] = array("q")
        self._ids[kind].append(hash(result_id))

    def counts(self) -> Counter[Kind]:
        return Counter({kind: len(np.unique(ids)) for kind, ids in self._ids.items()})
