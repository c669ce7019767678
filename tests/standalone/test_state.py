"""The state folder: what it keeps, and what happens when it is damaged, too new, in use or cannot be written."""

import sqlite3
from contextlib import closing
from functools import partial

import pytest

from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.messages.ticks import Kind, pack
from despd_stream.standalone.state import SavedRun, Undelivered, default_folder, open_state
from despd_stream.store.memory import MemoryStore
from despd_stream.store.state_file import FILE_NAME, StateFile, StateFileError, locked
from tests.views.web.samples import FAR, NEAR, anchor, breach, density, no_fit, pit, settled, vix

SETTINGS = Settings()
TICKS = [(("SPXW", NEAR), pack([(10**18, Kind.UNDERLYING, 0, 0, 0, 5000)]))]
DAY = [
    density(0),
    anchor(0),
    density(17),
    breach(18),
    *map(density, range(40, 900, 50)),
    no_fit(0, FAR),
    vix(15),
    pit(0.2),
]


def opened(folder, said=None, settings=SETTINGS):
    return open_state(folder, settings, pytest.fail if said is None else said.append)


async def everything(store):
    parts = [[each.model_dump(exclude={"updated_at"}) for each in sorted(await store.maturities(), key=str)]]
    parts += [await read("SPXW", NEAR) for read in (store.density, store.history, store.anchors, store.corridors)]
    parts += [await store.kept_density("SPXW", NEAR, at) for at in await store.kept_times("SPXW", NEAR)]
    return [*parts, await store.alerts(9), await store.breaches(), await store.figures(), await store.final_pits(9)]


async def fill(folder):
    with opened(folder) as state:
        state.store.add(DAY)
        await state.checkpoint({}, SavedRun.of(SETTINGS, []))


async def test_a_store_that_is_reopened_after_every_result_holds_what_memory_holds(tmp_path):
    memory = MemoryStore()
    for result in DAY:
        memory.add([result])
        with opened(tmp_path) as state:
            state.store.add([result])
            await state.save(None)
    with opened(tmp_path) as state:
        assert await everything(state.store) == await everything(memory)
        assert state.store.unsaved() == {}


async def test_a_maturity_leaves_the_file_after_keep_days(tmp_path):
    await fill(tmp_path)
    with opened(tmp_path) as state:
        state.store.add([settled(), density(28 * 86_400, FAR), settled(28 * 86_400, FAR)])
        await state.save(None)
    with closing(StateFile(tmp_path)) as file:
        assert (file.rows(f"SPXW:{NEAR}"), bool(file.rows(f"SPXW:{FAR}"))) == ({}, True)


async def test_the_journal_lasts_until_a_checkpoint_and_an_alert_until_it_is_delivered(tmp_path):
    waiting = [Undelivered(name, breach(), 1.5) for name in ("webhook", "notify-slack")]
    with opened(tmp_path) as state:
        state.note_ticks(TICKS)
        await state.save([], waiting)
        state.delivered("webhook", breach())
    with opened(tmp_path) as state:
        assert [(maturity, ticks.tolist()) for maturity, ticks in state.journal] == [
            (TICKS[0][0], TICKS[0][1].tolist())
        ]
        await state.checkpoint({}, SavedRun.of(SETTINGS, []))
    with opened(tmp_path) as state:
        assert (state.journal, state.outbox) == ([], waiting[1:])


def overwritten(data):
    return b"not a database" * 100


def cut_short(data):
    return data[: len(data) // 2]


def one_value_changed(data):
    place = data.rindex(b"\x28\xb5\x2f\xfd") + 20
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize("damage", [overwritten, cut_short, one_value_changed])
async def test_a_damaged_file_is_set_aside_with_one_sentence(tmp_path, damage):
    for number in (1, 2):
        await fill(tmp_path)
        path, said = tmp_path / FILE_NAME, []
        path.write_bytes(damaged := damage(path.read_bytes()))
        with opened(tmp_path, said) as state:
            assert await state.store.maturities() == []
        (sentence,) = said
        assert f"set aside as {tmp_path}/damaged-{number}.sqlite" in sentence
        assert (tmp_path / f"damaged-{number}.sqlite").read_bytes() == damaged


@pytest.mark.parametrize(("version", "checkpoints"), [(2, {}), (1, {f"SPXW:{NEAR}": {"v": 99}})])
async def test_a_state_of_a_newer_release_is_refused_and_left_as_it_is(tmp_path, version, checkpoints):
    with opened(tmp_path) as state:
        await state.checkpoint(checkpoints, SavedRun.of(SETTINGS, []))
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {version}")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(DespdError, match="newer release"), opened(tmp_path):
        pass
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_second_user_of_a_state_runs_without_it_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("despd_stream.standalone.state.locked", partial(locked, wait_seconds=0))
    said = []
    with opened(tmp_path), opened(tmp_path, said) as second:
        assert second is None
    assert said == [f"Another process is using the state in {tmp_path}, so this one runs without a state."]


def test_a_folder_that_cannot_be_made_is_an_error_only_if_it_was_asked_for(tmp_path):
    (tmp_path / "file").touch()
    folder, said = tmp_path / "file" / "state", []
    with opened(folder, said) as state:
        assert (state, said[0].startswith("Running without a state")) == (None, True)
    with (
        pytest.raises(DespdError, match="cannot keep the state"),
        opened(folder, [], Settings(state={"folder": folder})),
    ):
        pass


async def test_what_a_full_disk_refused_is_written_when_there_is_room_again(tmp_path, monkeypatch):
    def refuse(*_):
        raise StateFileError("database or disk is full")

    with opened(tmp_path) as state:
        with monkeypatch.context() as patch:
            patch.setattr(StateFile, "commit", refuse)
            state.store.add([breach(1)])
            await state.save([])
            assert "disk is full" in state.problem
        state.store.add([breach(2)])
        await state.save([])
        assert state.problem is None
    with opened(tmp_path) as state:
        assert await state.store.alerts(9) == [breach(2), breach(1)]


def test_each_feed_has_a_folder_of_its_own_that_shows_no_key(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    assert default_folder("deribit", ["eth", "BTC"], None) == tmp_path / "despd-stream/deribit-BTC-ETH"
    assert default_folder("poll", ["SPX"], "https://me:key@broker.test/a?key=1").name == "poll-SPX-broker.test"
