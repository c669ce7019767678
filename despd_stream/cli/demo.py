"""`despd demo`."""

import sys
from functools import partial

import typer

from despd_stream.cli.options import Config, Out, Port, Speed, refuse_overwriting

# The trading day in just over a minute.
_WATCHABLE_SPEED = 360.0


def command(
    port: Port = None,
    speed: Speed = _WATCHABLE_SPEED,
    out: Out = None,
    config: Config = None,
) -> None:
    """Play a synthetic trading day to the dashboard, through a sell-off and a settlement. Needs no servers."""
    from despd_stream.config.loading import load_settings
    from despd_stream.config.webhook import WebhookSettings
    from despd_stream.sources.synthetic.scenario import Scenario
    from despd_stream.sources.synthetic.stream import simulate
    from despd_stream.standalone.replay import play
    from despd_stream.views.tables.writing import is_standard_output
    from despd_stream.views.web.server import ListenError

    settings = load_settings(config, {"web.port": port, "web.label": "Synthetic"})
    refuse_overwriting(out, [config])
    note = " Synthetic alerts are shown here, and sent nowhere." if settings.webhook.is_set else ""
    settings, web = settings.model_copy(update={"webhook": WebhookSettings()}), settings.web
    batches = [step.ticks for step in simulate(Scenario())]
    play_day = partial(
        play, batches, sum(map(len, batches)), speed=speed, out=out, dashboard=True, linger=sys.stdout.isatty()
    )
    typer.echo(
        f"Playing a day of synthetic SPX-like quotes. Watch the same-day expiry as the index sells off.{note}",
        err=is_standard_output(out),
    )
    try:
        play_day(settings)
    except ListenError:
        if "port" in web.model_fields_set:
            raise
        play_day(settings.model_copy(update={"web": web.model_copy(update={"port": 0})}))
