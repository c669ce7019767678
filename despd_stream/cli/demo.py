"""`despd demo`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.options import Port, Speed

# The trading day in just over a minute.
_WATCHABLE_SPEED = 360.0


def command(
    port: Port = None,
    speed: Speed = _WATCHABLE_SPEED,
    out: Annotated[Path | None, typer.Option(metavar="RESULTS.jsonl", help="Also write every result here.")] = None,
) -> None:
    """Play a synthetic trading day to the dashboard, through a sell-off and a settlement. Needs no servers."""
    from despd_stream.cli.playback import play
    from despd_stream.service.configuration import Settings, load_settings
    from despd_stream.sources.synthetic.scenario import Scenario
    from despd_stream.sources.synthetic.stream import simulate
    from despd_stream.views.web.server import ListenError

    # Of the user's settings only the address applies: synthetic alerts must never reach a real webhook.
    web = load_settings(None, {"web.port": port, "web.label": "Synthetic"}).web
    batches = [step.ticks for step in simulate(Scenario())]
    play_day = partial(
        play, batches, sum(map(len, batches)), speed=speed, out=out, dashboard=True, linger=sys.stdout.isatty()
    )
    typer.echo("Playing a day of synthetic SPX-like quotes. Watch the same-day expiry as the index sells off.")
    try:
        play_day(Settings(web=web))
    except ListenError:
        if "port" in web.model_fields_set:
            raise
        play_day(Settings(web=web.model_copy(update={"port": 0})))
