"""The commands. Each imports what it needs only when it runs, so that the others start quickly."""

from typing import Annotated

import typer

from despd_stream.cli import demo, feed, fit, replay, report, serve, simulate

# A traceback's local variables could show a password.
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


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


app.command("replay")(replay.command)
app.command("feed")(feed.command)
app.command("serve")(serve.command)
app.command("fit")(fit.command)
app.command("report")(report.command)
app.command("simulate")(simulate.command)
app.command("demo")(demo.command)
