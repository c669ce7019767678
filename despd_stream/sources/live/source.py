"""The interface that a live vendor implements, and the two errors that end its connection."""

import re
from collections.abc import Sequence
from typing import Protocol

from despd_stream.errors import DespdError
from despd_stream.market.products import ProductTable, index_name
from despd_stream.market.venues import US
from despd_stream.sources.live.intake import Intake


class CutOffError(Exception):
    """The connection is lost, and another may work. The message is a clause that says why."""

    def __init__(self, reason: str, least_pause_seconds: float = 0.0) -> None:
        super().__init__(reason)
        self.least_pause_seconds = least_pause_seconds


class RefusedError(DespdError):
    """Trying again cannot help: the key, a root or the subscription is wrong."""


class Source(Protocol):
    """A live vendor. The supervisor calls `run` once for each connection."""

    name: str
    silence_seconds: float
    """A sound connection is never silent for this long."""

    async def run(self, intake: Intake) -> None:
        """Connect, give the intake a whole book and then every change, until the connection is lost."""


def first_failure(failure: BaseException) -> BaseException:
    """Return the exception that ended a task group. A refusal is preferred to the lost connection that follows it."""
    if not isinstance(failure, BaseExceptionGroup):
        return failure
    return first_failure((failure.subgroup(RefusedError) or failure).exceptions[0])


def us_roots(names: Sequence[str], products: ProductTable) -> list[str]:
    """Return the roots in their usual spelling. Raise RefusedError for one that cannot be a US option's."""
    roots = list(dict.fromkeys(map(index_name, names)))
    for root in roots:
        if not re.fullmatch(r"[A-Z][A-Z0-9]{0,5}", root) or products.venue(root) is not US:
            raise RefusedError(f"{root!r} is not the root of a US option, such as SPXW")
    return roots
