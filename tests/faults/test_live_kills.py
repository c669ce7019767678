"""`despd live` is killed at twenty random moments. `tests/standalone/test_restarts.py` has the short form."""

import pytest

from tests.standalone.test_restarts import assert_kills_lose_nothing


@pytest.mark.full
async def test_after_twenty_kills_live_gives_what_a_replay_of_its_recordings_gives(tmp_path):
    await assert_kills_lose_nothing(20, tmp_path)
