"""The flags of every command that reads quote files."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from despd_stream.errors import FileError
from despd_stream.sources.files.options import DateOrder, DecimalMark, ReadOptions, Right, parse_strikes

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...",
        help="Quote files or folders: CSV, JSON, Parquet, Excel or DBN, compressed or not. Give - to read standard "
        "input.",
        show_default=False,
    ),
]
Settlements = Annotated[
    Path | None,
    typer.Option(
        metavar="CLOSES.csv",
        envvar="DESPD_SETTLEMENTS",
        help="A table of dates and closes, which settle the PM-settled roots. To settle an AM-settled root, give its "
        "value (such as SET) in a row that names the root.",
    ),
]


def _flag(name: str, help: str, metavar: str | None = None) -> Any:
    variable = "DESPD_" + name.upper().replace("-", "_")
    return typer.Option(
        f"--{name}", help=help, metavar=metavar, envvar=variable, case_sensitive=False, rich_help_panel="Reading files"
    )


def _read_options(
    root: Annotated[
        str | None,
        _flag("root", "The option root, for files that name none. ^SPX picks SPX or SPXW by expiry.", "ROOT"),
    ] = None,
    expiry: Annotated[
        str | None,
        _flag(
            "expiry",
            "The expiry, for files that name none. In files that name their expiries, read only this one.",
            "DATE",
        ),
    ] = None,
    as_of: Annotated[
        str | None,
        _flag(
            "as-of",
            "When the quotes were taken, for files that do not say. Give a date (meaning its close), a date and time, "
            "or 'filename' for the date in each file's name.",
            "WHEN",
        ),
    ] = None,
    right: Annotated[
        Right | None, _flag("right", "For files that do not tell calls from puts: say which of the two they hold.")
    ] = None,
    only: Annotated[str | None, _flag("only", "Read only these roots, as in SPX,SPXW.", "ROOTS")] = None,
    strikes: Annotated[
        str | None, _flag("strikes", "Read only the strikes in this range, as in 40:120 or :120.", "LOW:HIGH")
    ] = None,
    timezone: Annotated[
        str | None,
        _flag("timezone", "The time zone of times that have no offset. By default it is the venue's.", "ZONE"),
    ] = None,
    column: Annotated[
        list[str] | None,
        _flag(
            "column", "Say which column of the file holds a field, as in bid=BestBid. May be repeated.", "OURS=THEIRS"
        ),
    ] = None,
    date_order: Annotated[
        DateOrder | None, _flag("date-order", "Whether 01/02/2024 has the month or the day first.")
    ] = None,
    decimal: Annotated[
        DecimalMark | None, _flag("decimal", "The decimal mark, where 1,234 could mean two things.")
    ] = None,
    strict: Annotated[bool, _flag("strict", "Stop at the first bad row, instead of leaving it out.")] = False,
) -> ReadOptions:
    columns = {}
    for pair in column or ():
        ours, equals, theirs = pair.partition("=")
        if not equals:
            raise FileError(f"--column {pair}: write it as OURS=THEIRS, such as bid=BestBid")
        columns[ours.strip().lower()] = theirs.strip()
    roots = (only or "").replace(",", " ").split()
    limits = parse_strikes(strikes) if strikes else None
    return ReadOptions(
        root, expiry, as_of, timezone, columns, date_order, decimal, strict, right, roots, strikes=limits
    )


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `read_options` parameter by one flag for each of its fields."""
    flags = inspect.signature(_read_options).parameters
    own = [
        each for name, each in inspect.signature(command, eval_str=True).parameters.items() if name != "read_options"
    ]
    parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own, *flags.values())]

    @wraps(command)
    def with_flags(**arguments: Any) -> None:
        read_options = _read_options(**{name: arguments.pop(name) for name in flags})
        command(**arguments, read_options=read_options)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {each.name: each.annotation for each in parameters}
    return with_flags
