"""`despd simulate`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.sources.synthetic.scenario import Freeze, Scenario

_DEMO = Scenario()
_OUT = Path("synthetic.jsonl.gz")
_START = datetime.combine(_DEMO.start, datetime.min.time())


def command(
    out: Annotated[Path, typer.Option(help="JSON Lines file for the events; compressed if it ends in .gz.")] = _OUT,
    truth: Annotated[Path | None, typer.Option(help="JSON Lines file for the true densities.")] = None,
    maturities: Annotated[
        int, typer.Option(min=1, max=2000, help="How many maturities are listed each day.")
    ] = _DEMO.maturities,
    strikes: Annotated[int, typer.Option(min=2, max=5000, help="How many strikes each maturity has.")] = _DEMO.strikes,
    steps: Annotated[int, typer.Option(min=1, help="How many rounds of quotes each day has.")] = _DEMO.steps,
    step_seconds: Annotated[
        float | None,
        typer.Option(help="The time between two rounds of quotes.", show_default="spread over the session"),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=10_000, help="Trading days.")] = _DEMO.days,
    start: Annotated[
        datetime, typer.Option(formats=["%Y-%m-%d"], help="First day.", show_default=str(_DEMO.start))
    ] = _START,
    sell_off: Annotated[
        float, typer.Option(help="How far the index falls on the last day, as a fraction: 0.02 is 2%.")
    ] = _DEMO.sell_off,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same stream.")] = _DEMO.seed,
    resting: Annotated[
        bool,
        typer.Option(
            "--resting", help="Update each quote only when its price has gone out of date, and update some late."
        ),
    ] = _DEMO.resting,
    shocks: Annotated[
        int, typer.Option(min=0, help="How many times a day the level and the density's shape jump.")
    ] = _DEMO.shocks,
    fill_seconds: Annotated[
        float, typer.Option(help="Send each round quote by quote over this time, instead of all at once.")
    ] = 0.0,
    gap_seconds: Annotated[
        float, typer.Option(help="Make the feed silent for this long, after a third of the steps.")
    ] = 0.0,
    freeze: Annotated[Freeze | None, typer.Option(help="Freeze these prices after half of the steps.")] = None,
    index: Annotated[bool, typer.Option(help="Send the index level.")] = True,
) -> None:
    """Write a synthetic stream of quotes whose true densities are known."""
    from despd_stream.sources.synthetic.writer import write_stream

    market = maturities, strikes, steps, step_seconds, days, start.date(), sell_off, seed, resting, shocks
    scenario = Scenario(*market, fill_seconds, gap_seconds, freeze, index)
    count = write_stream(scenario, out, truth)
    typer.echo(f"Wrote {count:,} synthetic events to {out}")
