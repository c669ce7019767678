"""The commands. Each imports what it needs only when it runs, so that the others start quickly."""

from typing import Annotated, Any

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup

from despd_stream.cli import compile, demo, export, feed, fit, live, replay, report, serve, settle, simulate, view


def _without_types(parameters: list[Any]) -> list[Any]:
    """Hide the Python types of arguments and flags in the help, such as <bool>, and return the parameters."""
    for parameter in parameters:
        if isinstance(parameter, TyperArgument) or parameter.is_flag:
            vars(parameter)["display_type_rich"] = lambda ctx: None
    return parameters


class _Command(TyperCommand):
    """A command whose help shows no Python types."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


class _Group(TyperGroup):
    """The group of all commands, whose help shows no Python types."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))


# A traceback's local variables could show a password.
app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"despd {version('despd-stream')}")
        raise typer.Exit


@app.callback()
def _despd(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Risk-neutral densities from option quotes, live or from files."""


for _module in (live, replay, view, feed, serve, settle, fit, export, report, simulate, demo, compile):
    app.command(_module.__name__.rpartition(".")[2], cls=_Command)(_module.command)
