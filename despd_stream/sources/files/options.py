"""What a user can say about files that do not say it themselves."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Literal, get_args
from zoneinfo import ZoneInfo

from despd_stream.errors import FileError

DateOrder = Literal["mdy", "dmy", "ymd"]
DecimalMark = Literal["point", "comma"]
Right = Literal["call", "put"]


@dataclass(frozen=True)
class ReadOptions:
    """One field per flag of `replay`, `feed` and `fit`. `columns` maps our column names to the file's."""

    root: str | None = None
    expiry: str | None = None
    as_of: str | None = None
    timezone: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    strict: bool = False
    right: Right | None = None
    only: Collection[str] = ()
    fetched: datetime | None = None
    """When a reply was fetched. It is not a flag, and serves as the time of quotes that have no other."""

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("right", self.right, Right),
            ("date-order", self.date_order, DateOrder),
            ("decimal", self.decimal, DecimalMark),
        ):
            if value not in (None, *get_args(choices)):
                raise FileError(f"--{flag} {value}: choose from {', '.join(get_args(choices))}")

    @property
    def zone(self) -> tzinfo | None:
        """The zone of times that name none, if it is not their venue's."""
        try:
            return ZoneInfo(self.timezone) if self.timezone else None
        except (KeyError, ValueError, OSError):
            raise FileError(f"--timezone {self.timezone}: no such zone; use one like UTC or Europe/London") from None
