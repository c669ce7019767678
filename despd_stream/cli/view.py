"""`despd view`."""

from pathlib import Path
from typing import Annotated

import typer

from despd_stream.cli.options import Config, Port
from despd_stream.errors import DespdError


def command(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[RESULTS.jsonl... | STATE]",
            help="Files that --out wrote, or a state folder. By default the state of despd live is opened.",
        ),
    ] = None,
    port: Port = None,
    config: Config = None,
) -> None:
    """Open the dashboard and the API on earlier results, without fitting anything."""
    from despd_stream.config.loading import load_settings
    from despd_stream.standalone.state import default_folders
    from despd_stream.standalone.view import view_results, view_state
    from despd_stream.store.state_file import FILE_NAME
    from despd_stream.views.tables.writing import form_of

    settings = load_settings(config, {"web.port": port})
    if not paths:
        paths = [settings.state.folder] if settings.state.folder else default_folders()
        if len(paths) != 1:
            choices = f", such as one of {', '.join(map(str, paths))}" if paths else ""
            raise DespdError(f"name a file of results or a state folder{choices}")
    if folders := [
        path.parent if path.name == FILE_NAME else path for path in paths if path.is_dir() or path.name == FILE_NAME
    ]:
        if len(paths) > 1:
            raise DespdError("give either one state folder or files of results")
        view_state(folders[0], settings)
        return
    for path in paths:
        if form_of(path) != "jsonl":
            raise DespdError(
                f"{path} is a table, which holds no curves. To view results, write them with --out FILE.jsonl"
            )
    view_results(paths, settings)
