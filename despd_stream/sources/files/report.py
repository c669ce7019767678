"""What a reader tells the user: the assumptions it made and the rows it left out."""

import re
from collections import Counter
from dataclasses import dataclass

from despd_stream.errors import FileError

_LISTED_BAD_ROWS = 50
_VALUES = re.compile(r"'[^']*'|\"[^\"]*\"|\d+")
_MOST_CAUSES = 100


@dataclass
class _Cause:
    """One kind of fault in a file's rows: the first row that has it, and how many do."""

    line: int
    reason: str
    count: int = 0


class Report:
    """Collects notes and bad rows. When `strict`, the first bad row raises FileError."""

    def __init__(self, strict: bool = False) -> None:
        self.strict = strict
        self._files_by_note: dict[str, dict[str, None]] = {}
        self._files_by_layout: dict[str, dict[str, None]] = {}
        self._bad_by_file: Counter[str] = Counter()
        self._listed: list[str] = []
        self._causes: dict[str, dict[str, _Cause]] = {}

    @property
    def bad_rows(self) -> int:
        return self._bad_by_file.total()

    def describe(self, file: str, layout: str) -> None:
        self._files_by_layout.setdefault(f"read as {layout}", {})[file] = None

    def note(self, file: str, text: str) -> None:
        self._files_by_note.setdefault(text, {})[file] = None

    def reject(self, file: str, line: int, reason: str) -> None:
        if self.strict:
            raise FileError(f"{file}, line {line}: {reason}")
        self._bad_by_file[file] += 1
        causes, kind = self._causes.setdefault(file, {}), _VALUES.sub("", reason)
        if kind in causes or len(causes) < _MOST_CAUSES:
            causes.setdefault(kind, _Cause(line, reason)).count += 1
        if len(self._listed) < _LISTED_BAD_ROWS:
            self._listed.append(f"{file}, line {line}: {reason}")

    def require_rows(self, file: str, good_rows: int) -> None:
        """Raise FileError for a file that had no good row, with the fault that most of its rows have."""
        if good_rows:
            return
        if file not in self._causes:
            raise FileError(f"{file}: has a header but no rows")
        cause = max(self._causes[file].values(), key=lambda cause: cause.count)
        others = f" ({cause.count:,} rows have this fault)" * (cause.count > 1)
        raise FileError(f"{file}: no row can be used; line {cause.line}: {cause.reason}{others}")

    def merge(self, other: "Report") -> None:
        """Add the report of files that another process has read."""
        for own, others in (self._files_by_note, other._files_by_note), (self._files_by_layout, other._files_by_layout):
            for text, files in others.items():
                own.setdefault(text, {}).update(files)
        self._bad_by_file += other._bad_by_file
        self._listed = (self._listed + other._listed)[:_LISTED_BAD_ROWS]
        self._causes |= other._causes

    def lines(self) -> list[str]:
        """Return the layouts, the notes, then the bad rows."""
        return _lines(self._files_by_layout) + self.notes() + self.bad_row_lines()

    def notes(self) -> list[str]:
        return _lines(self._files_by_note)

    def bad_row_lines(self) -> list[str]:
        totals = [f"{file}: {count:,} bad row{'s' * (count > 1)} left out" for file, count in self._bad_by_file.items()]
        if self.bad_rows > len(self._listed):
            totals.append(f"only the first {len(self._listed)} of {self.bad_rows:,} bad rows are listed")
        return self._listed + totals


def _lines(files_by_text: dict[str, dict[str, None]]) -> list[str]:
    return [f"{_name(list(files))}: {text}" for text, files in files_by_text.items()]


def _name(files: list[str]) -> str:
    return files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
