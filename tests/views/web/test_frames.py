"""The dashboards share one reading of the store, and get only what has changed."""

import json
from collections import Counter
from contextlib import AsyncExitStack
from datetime import timedelta

from despd_stream.views.web import frames
from tests.views.web.samples import NEAR, density


async def next_frame(lines):
    async for line in lines:
        if line.startswith("data: ") and (frame := json.loads(line.removeprefix("data: "))):
            return frame


async def test_an_update_is_worked_out_once_for_all_pages_and_holds_only_its_maturity(view, client, monkeypatch):
    smiles, smile_for_page = Counter(), frames.smile_for_page
    monkeypatch.setattr(frames, "smile_for_page", lambda each: smiles.update([each.id]) or smile_for_page(each))
    view.add(density(0, NEAR + timedelta(weeks=weeks)) for weeks in range(30))
    async with AsyncExitStack() as stack:
        pages = []
        for _ in range(5):
            stream = client.stream("GET", "/dashboard/frames?root=SPXW&expiry=2025-05-02")
            pages.append((await stack.enter_async_context(stream)).aiter_lines())
        for page in pages:
            assert sum(name.startswith("maturity ") for name in await next_frame(page)) == 30
        view.add([density(1, forward=5010)])
        updates = [await next_frame(page) for page in pages]

    assert {name.split()[0] for update in updates for name in update} == {"live", "point", "maturity"}
    assert [[name for name in update if name.startswith("maturity")] for update in updates] == [
        ["maturity SPXW:2025-05-02"]
    ] * 5
    assert smiles == {density(0).id: 1, density(1).id: 1}


def test_a_slow_page_gets_only_the_last_version_of_each_part():
    parts = frames.Parts()
    parts.update({"a": 1, "b": 1, "c": 1})
    seen = parts.version
    for update in ({"a": 2}, {"b": 1}, {"a": 3}):
        parts.update(update)

    assert parts.since(seen) == [b'"a":3']
