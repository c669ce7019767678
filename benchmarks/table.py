"""The table that every benchmark prints."""

from collections.abc import Iterable
from dataclasses import dataclass

from rich.console import Console
from rich.table import Table


@dataclass(frozen=True)
class Row:
    """One measured figure; `met` is None where it has no target."""

    measure: str
    result: str
    target: str = ""
    met: bool | None = None


def show(rows: Iterable[Row]) -> None:
    table = Table("Measure", "Result", "Target", "Met")
    for row in rows:
        table.add_row(row.measure, row.result, row.target, "" if row.met is None else "yes" if row.met else "NO")
    console = Console()
    console.print(table) if console.is_terminal else Console(width=180).print(table)
