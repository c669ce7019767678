"""What a user can say about files that do not say it themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from despd_stream.sources.files.errors import FileError

DateOrder = Literal["mdy", "dmy", "ymd"]
DecimalMark = Literal["point", "comma"]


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

    @property
    def zone(self) -> tzinfo:
        """The zone of times that name none."""
        try:
            return ZoneInfo(self.timezone or "America/New_York")
        except (KeyError, ValueError, OSError):
            raise FileError(f"--timezone {self.timezone}: no such zone; use one like UTC or Europe/London") from None
