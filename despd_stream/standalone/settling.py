"""Gives a settlement to the state of `despd live`, whether or not that is running."""

import asyncio
import time
from contextlib import closing, suppress
from pathlib import Path

from pydantic import ValidationError

from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.messages.events import maturity_key
from despd_stream.messages.results import ClosedResult, PitResult
from despd_stream.messages.ticks import Maturity, Tick, pack
from despd_stream.standalone.journal import encode_batch
from despd_stream.standalone.state import LiveState, default_folders, saved_run
from despd_stream.store.sqlite import SHARED_SCOPE
from despd_stream.store.state_file import RowKey, locked, visiting

_WAIT_SECONDS = 15.0


def folders_holding(maturity: Maturity) -> list[Path]:
    """List the default state folders that hold a maturity. One that cannot be read is passed over."""
    found = []
    for folder in default_folders():
        with suppress(DespdError), visiting(folder) as file:
            found += [folder] if file.rows(maturity_key(*maturity)) else []
    return found


def settings_of(folder: Path, settings: Settings) -> Settings:
    """Return `settings` with the products and rules that a state was saved under, so that settling changes neither."""
    with visiting(folder) as file:
        run = saved_run(file.rows("run"))
    try:
        return run.applied_to(settings) if run else settings
    except ValidationError:
        raise DespdError(
            f"the settings saved in {folder} are not valid in this release; run despd live once to save new ones"
        ) from None


def settle_state(folder: Path, maturity: Maturity, settlement: Tick, settings: Settings) -> list[PitResult] | None:
    """Apply a settlement and return the maturity's final PITs, or None if a running `despd live` has yet to take it."""
    key = maturity_key(*maturity)
    with visiting(folder) as file:
        if not file.rows(key):
            raise DespdError(
                f"the state in {folder} has no maturity {maturity[0]} {maturity[1]}; check the root and the expiry"
            )
        entry = file.post(encode_batch([(maturity, pack([settlement]))]))
        deadline = time.monotonic() + _WAIT_SECONDS
        while entry in file.inbox():
            if time.monotonic() > deadline:
                return None
            if not _apply_unless_in_use(folder, settings):
                time.sleep(0.1)
        closed = file.rows(key).get(RowKey(key, "newest", "closed"))
        pits = [data for row, data in file.rows(SHARED_SCOPE).items() if row.kind == "final_pits"]
    if not closed or ClosedResult.model_validate_json(closed).settlement != settlement[-1]:
        raise DespdError(
            f"the state in {folder} did not take the settlement of {maturity[0]} {maturity[1]}. It takes one from "
            "a day before the expiry until tracking.keep_days after it"
        )
    return [pit for pit in map(PitResult.model_validate_json, pits) if (pit.root, pit.expiry) == maturity]


def _apply_unless_in_use(folder: Path, settings: Settings) -> bool:
    with locked(folder, wait_seconds=0) as is_held:
        if is_held:
            from despd_stream.standalone.live_pipeline import LivePipeline

            with closing(LiveState(folder, settings.tracking.keep_days)) as state:
                asyncio.run(LivePipeline(settings, None, state, is_live=False).settle(state))
            if state.problem:
                raise DespdError(state.problem)
        return is_held
