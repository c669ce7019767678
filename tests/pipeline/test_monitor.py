"""Books that are late, still filling, back from a gap or frozen. The files in `inputs` are synthetic."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest

from benchmarks.books import corridor_errors, replayed
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.quotes.parity import forward_in_order
from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.pipeline.book import BookQuotes
from despd_stream.pipeline.monitor import BookMonitor, MonitorState
from despd_stream.pipeline.moves import LAG_SECONDS
from despd_stream.pipeline.steps import BookSnapshot
from despd_stream.sources.files.options import ReadOptions
from despd_stream.sources.files.source import open_quotes
from despd_stream.sources.synthetic.quotes import RATE, list_contracts, quote
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate
from despd_stream.sources.synthetic.truth import TrueDensity
from tests.pipeline.harness import KEY, Harness, chain, event, market

INPUTS = Path(__file__).parent / "inputs"
SESSION = TrackingSettings(rules=(Rule(name="session"),))
OFTEN = TrackingSettings(rules=(Rule(name="often", anchor="every", every_minutes=1),))
OPENING, DAY = 1_746_453_600, 86_400
UNITS = {"SPXW": 1, "SPY": 1, "BTC.DERIBIT": 1 / 5000}


def replay_file(path, tracking=SESSION):
    with open_quotes([path], options=ReadOptions(), products=ProductTable()) as source:
        return replayed(source.batches(), tracking)


def of(results, kind):
    return [result for result in results if result.type == kind]


def of_root(root, events):
    return [
        each | {"root": root} | {side: each[side] * UNITS[root] for side in ("bid", "ask") if side in each}
        for each in events
    ]


async def densities(events):
    async with Harness() as harness:
        await harness.send(events)
    return harness.of("density")


async def chains_fitted(events, restart=False):
    seen = []

    def spy(chain, *rest):
        seen.append(chain)
        return fit(chain, *rest)

    async with Harness(estimator=spy) as harness:
        for part in events:
            await harness.send(part)
            if restart:
                harness.pipeline.restore(0, json.loads(json.dumps(harness.pipeline.checkpoint(0))))
    return seen


def half_following(at, forward):
    return [quote for quote in chain(at, forward) if quote["strike"] % 100 < 50]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("root", UNITS)
async def test_quotes_that_have_not_followed_a_move_are_allowed_for_it_without_an_index(root, restart):
    parts = [chain(0), half_following(1, 5010), [event("heartbeat", 2)]]
    first, second = await chains_fitted([of_root(root, part) for part in parts], restart)
    is_late = second.age > 0
    assert not first.moves.any()
    assert not second.moves[:, ~is_late].any()
    assert pytest.approx(np.tile([0, 10 / 5000], (is_late.sum(), 1)), abs=4e-4) == second.moves[:, is_late].T


async def test_a_quote_that_has_outlasted_the_lag_is_allowed_no_move():
    later = [each | {"ask": each["ask"] + 0.01} for each in half_following(2 + LAG_SECONDS, 5010)]
    *_, last = await chains_fitted([[*chain(0), *half_following(1, 5010), *later, event("heartbeat", 20)]])
    assert np.abs(last.moves).max() < 1e-5


async def test_neither_a_bad_quote_nor_a_bad_print_is_taken_for_a_move():
    junk = next(each for each in chain(1) if each["strike"] > 5000) | {"bid": 300.0, "ask": 301.0}
    events = [*market(0, 5000), event("underlying", 1, price=4900), junk, event("heartbeat", 2)]
    *_, last = await chains_fitted([events])
    assert np.abs(last.moves).max() < 1e-5


def test_a_chain_that_trickles_in_is_anchored_only_when_it_is_whole():
    results = replay_file(INPUTS / "synthetic-quotes-trickle-in.csv")
    (anchor,) = of(results, "anchor")
    first, *_, last = of(results, "density")
    assert (anchor.lower, anchor.upper) == pytest.approx((5564.4, 5626.0), abs=0.6)
    assert (first.status, last.status) == ("degraded", "ok")
    assert "still filling" in first.warnings[0]


async def test_a_whole_chain_is_anchored_at_once_although_half_of_it_is_updated_within_the_interval():
    updates = [each | {"ts": event("", 0.001 * place)["ts"]} for place, each in enumerate(half_following(0, 5001))]
    async with Harness() as harness:
        await harness.send([*chain(0), *updates, event("heartbeat", 0.3)])
    assert harness.of("anchor")
    assert harness.of("density")[0].status == "ok"


def test_the_old_book_after_a_gap_gives_neither_a_good_density_nor_an_anchor():
    results = replay_file(INPUTS / "synthetic-old-book-after-a-gap.csv")
    (anchor,) = of(results, "anchor")
    forwards = [each.forward for each in of(results, "density")[1:] if each.status == "ok"]
    assert (anchor.lower, anchor.upper) == pytest.approx((5445.9, 5556.9), abs=1)
    assert len(forwards) > 1
    assert forwards == pytest.approx([5510] * len(forwards), abs=1.5)
    assert not of(results, "alert")


def test_a_book_that_is_sent_again_after_a_gap_needs_no_index():
    scenario = Scenario(maturities=2, steps=60, step_seconds=1, gap_seconds=15, fill_seconds=8, index=False)
    rounds = list(simulate(scenario))[:-1]
    resumed = scenario.gap(scenario.times(scenario.start)).stop
    after = [each for each in of(replayed(each.ticks for each in rounds), "density") if to_ns(each.as_of) >= resumed]
    assert any("after a gap of 16 seconds" in each.warnings[0] for each in after if each.warnings)
    assert after[-1].status == "ok"
    for density in (each for each in after if each.status == "ok"):
        truth = [each for each in rounds if each.ts <= to_ns(density.as_of)][-1].truths[density.root, density.expiry]
        assert density.forward == pytest.approx(truth.forward, abs=0.1 * truth.sd)


async def test_quotes_from_before_a_gap_still_count_while_the_new_ones_agree():
    few = [each | {"ts": event("", 900 + place)["ts"], "ask": each["ask"] + 0.1} for place, each in enumerate(chain(0))]
    first, *later = await densities([*chain(0), *few[25:31], event("heartbeat", 1000)])
    assert [(each.status, each.fit.quotes["used"]) for each in later] == [("ok", first.fit.quotes["used"])] * 6


def test_quotes_that_the_index_has_left_are_frozen():
    first, *later = of(replay_file(INPUTS / "synthetic-options-frozen-index-moving.csv"), "density")
    assert first.status == "ok"
    assert [(each.status, each.doubts) for each in later] == [("degraded", ["frozen"])] * 8


@pytest.mark.parametrize(
    ("freeze", "index", "words"),
    [
        ("all", True, "the quotes look frozen"),
        ("bids", True, "the bids"),
        ("bids", False, "the bids"),
        ("wing", True, "below the forward look frozen"),
        ("wing", False, "below the forward look frozen"),
    ],
)
def test_a_feed_that_freezes_wholly_or_in_part_is_degraded_and_anchors_no_more(freeze, index, words):
    scenario = Scenario(maturities=2, strikes=80, steps=24, step_seconds=60, freeze=freeze, index=index)
    results = replayed((each.ticks for each in simulate(scenario)), OFTEN)
    month = [each for each in (*of(results, "density"), *of(results, "anchor")) if each.expiry > scenario.start]
    frozen = [each for each in of(month, "density") if "frozen" in each.doubts]
    assert to_ns(frozen[0].as_of) > scenario.frozen_from(scenario.times(scenario.start))
    assert len(frozen) >= 6
    assert any(words in each.warnings[0] for each in frozen)
    assert not {each.as_of for each in frozen} & {each.as_of for each in of(month, "anchor")}


async def test_quotes_that_do_not_decay_are_frozen_without_any_index():
    days = await densities(
        [*(each for day in (0, 3) for each in chain(day * 86_400)), event("heartbeat", 3 * 86_400 + 1)]
    )
    assert [each.doubts for each in days] == [[], ["frozen"]]


@pytest.mark.parametrize(
    "levels",
    [[5000] * 20, [5000, 5000.4, 4999.7] * 7, [5080, 5080, 5000, 5000, 5000], [5000, 50, 5000]],
    ids=["still", "noisy", "yesterday's close", "wrong scale"],
)
async def test_a_quiet_market_stays_ok(levels):
    events = [each for minute, level in enumerate(levels) for each in chain(60 * minute, underlying=level)]
    assert {each.status for each in await densities([*events, event("heartbeat", 3600)])} == {"ok"}


async def test_a_book_stays_frozen_through_a_restart_and_the_index_coming_back_until_it_moves():
    async with Harness() as harness:
        for minute, level in enumerate([5000, 5020, 5020, 5000]):
            await harness.send([*chain(60 * minute, underlying=level), event("heartbeat", 60 * minute + 1)])
            harness.pipeline.restore(0, json.loads(json.dumps(harness.pipeline.checkpoint(0))))
        await harness.send([*market(240, 5003), event("heartbeat", 241)])
    assert [each.doubts for each in harness.of("density")] == [[], ["frozen"], ["frozen"], ["frozen"], []]


async def test_a_book_that_was_stored_without_its_history_is_taken_as_whole():
    slowly = [each | {"ts": event("", place / 50)["ts"]} for place, each in enumerate(chain(0))]
    async with Harness() as harness:
        await harness.send([*slowly, event("heartbeat", 2)])
        harness.pipeline.adopt(0, KEY, harness.pipeline.checkpoint(0)[KEY] | {"monitor": None})
        await harness.send([*half_following(2, 5000.2), event("heartbeat", 3)])
    assert harness.of("density")[-1].status == "ok"


def test_the_real_dead_feed_is_frozen_for_most_of_its_day(real_data):
    results = replay_file(real_data / "spxw_2025-05-16_frozen.csv.gz", OFTEN)
    frozen = [each for each in of(results, "density") if "frozen" in each.doubts]
    assert len(frozen) > 0.9 * len(of(results, "density"))
    assert max(each.as_of for each in of(results, "anchor")) < frozen[0].as_of


@pytest.mark.usefixtures("real_data")
def test_the_real_days_chains_in_random_order_give_the_corridors_of_the_whole_chains():
    assert max(corridor_errors(orders=2)) < 0.1


@cache
def prices(days, seconds=0, move=0.0, volatility=0.15):
    """Return a book `seconds` after the start, when the forward has moved by `move` standard deviations."""
    first = TrueDensity.skewed(5000.0, days / 365, 0.15, RATE)
    truth = TrueDensity.skewed(5000 + move * first.sd, (days - seconds / DAY) / 365, volatility, RATE)
    strike, is_call = list_contracts(first, 50)
    order = np.lexsort((is_call, strike))
    strike, is_call = strike[order], is_call[order]
    quotes = BookQuotes(strike, is_call, *quote(truth.price(strike, is_call), 0 * strike), np.zeros(100, np.int64))
    return quotes, float(truth.forward * truth.discount)


class Feed:
    """Sends quotes to a monitor directly, and to a twin that gets a preview and a restart before each snapshot."""

    def __init__(self, days, has_index=True):
        self.days, self.has_index, self.book, self.last = days, has_index, None, 0
        self.monitor, self.twin = BookMonitor(False, True, 5000), BookMonitor(False, True, 5000)

    def send(self, seconds, quotes, index, rows=None):
        now, years = round((OPENING + seconds) * 1e9), (self.days - seconds / DAY) / 365
        quotes = quotes._replace(ts=quotes.ts + now)
        if rows is not None:
            quotes = BookQuotes(*(np.where(rows, new, old) for new, old in zip(quotes, self.book, strict=True)))
        spot, silence = index if self.has_index else None, (self.last or now, now)
        snapshot = BookSnapshot(now, quotes, spot=spot, silence=silence, grew_at=OPENING * 10**9)
        self.book, self.last = quotes, now

        def forward_of(book):
            return forward_in_order(*book[:4], 0.05, years)

        self.twin.observe(replace(snapshot, is_preview=True, spot=index + 7), years, forward_of)
        stored = msgspec.json.decode(msgspec.json.encode(self.twin.to_state()), type=MonitorState)
        self.twin = BookMonitor(False, True, 5000, stored)
        self.twin.observe(snapshot, years, forward_of)
        condition = self.monitor.observe(snapshot, years, forward_of)
        assert self.twin.to_state() == self.monitor.to_state()
        return condition


def kinds(condition):
    return [kind for kind, _ in condition.doubts]


def with_frozen(part, old, new):
    rows = {"low": old.strike < 5000, "high": old.strike > 5000}.get(part, True)
    return new._replace(
        bid=np.where(rows & (part != "asks"), old.bid, new.bid), ask=np.where(rows & (part != "bids"), old.ask, new.ask)
    )


@pytest.mark.parametrize(("days", "step"), [(0.2, 1), (90, 1), (90, 60)])
@pytest.mark.parametrize(
    ("part", "has_index"),
    [("all", True), *((part, each) for part in ("bids", "asks", "low", "high") for each in (True, False))],
)
def test_a_freeze_is_seen_before_a_move_of_a_sixth_of_a_standard_deviation_and_stays_seen(part, has_index, days, step):
    feed, verdicts = Feed(days, has_index), []
    for place in range(44):
        quotes, index = prices(days, place * step, place / 100)
        if place > 3:
            quotes = with_frozen(part, prices(days, 3 * step, 0.03)[0], quotes)
        verdicts.append(kinds(feed.send(place * step, quotes, index)))
    assert verdicts[:4] == [[]] * 4
    assert verdicts[19:] == [["frozen"]] * 25


def test_asks_that_do_not_decay_are_frozen_although_their_spreads_grow():
    feed = Feed(0.2)
    for seconds in range(0, 3600, 120):
        condition = feed.send(seconds, with_frozen("asks", prices(0.2)[0], prices(0.2, seconds)[0]), 5000)
    assert "the asks" in condition.doubts[0][1]


@pytest.mark.parametrize(("days", "hours", "widening"), [(7, 12, 0), (30, 12, 0), (2, 8, 2), (0.015, 0.08, 0)])
def test_a_quiet_book_with_a_still_index_stays_ok_overnight_and_in_its_last_minutes(days, hours, widening):
    feed, (quotes, index) = Feed(days), prices(days)
    quotes = quotes._replace(ask=quotes.ask + widening)
    assert not any(feed.send(seconds, quotes, index).doubts for seconds in np.linspace(0, hours * 3600, 20).tolist())


def test_a_few_wide_quotes_that_change_do_not_make_the_others_look_frozen():
    feed, (quotes, index) = Feed(7, has_index=False), prices(7)
    is_wide = (quotes.strike < 4900) & quotes.is_call
    for minute in range(3):
        assert not feed.send(60 * minute, quotes._replace(ask=quotes.ask + 12 * minute * is_wide), index).doubts


def busy_feed(has_index):
    feed = Feed(7, has_index)
    for second in range(5):
        feed.send(second, *prices(7))
    return feed


def test_an_old_book_is_not_ok_after_a_short_outage_until_a_telling_quote_confirms_it():
    feed, (quotes, index) = busy_feed(has_index=False), prices(7)
    assert kinds(feed.send(14, quotes, index, np.arange(100) == 0)) == ["filling"]
    assert kinds(feed.send(14.5, quotes, index, np.abs(quotes.strike - 5000) < 20)) == []


def test_an_old_book_that_new_quotes_contradict_is_not_ok_however_slowly_they_come():
    feed, (wider, index) = busy_feed(has_index=True), prices(7, volatility=0.2)
    nearest = np.argsort(np.abs(wider.strike - 5000))
    for place in range(2):
        feed.send(60 + place, wider, index, np.arange(100) == nearest[place])
    for place in range(2, 6):
        condition = feed.send(60 + 5 * place, wider, index, np.arange(100) == nearest[place])
        assert (kinds(condition), condition.is_sound) == (["filling"], False)
    assert not feed.send(90, wider, index).doubts


def test_the_state_does_not_grow_with_the_number_of_snapshots():
    feed, sizes = Feed(7), []
    for place in range(240):
        feed.send(place / 20, *prices(7))
        state = feed.monitor.to_state()
        sizes.append(len(state.history) + len(state.path))
    assert max(sizes) <= 36 * 100 + 24 * 64
