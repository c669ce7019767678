from datetime import date

import numpy as np
import pytest

from despd_stream.errors import DespdError
from despd_stream.messages.encoding import events
from despd_stream.messages.ticks import Kind
from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.stream import simulate


def all_events(**scenario):
    return [event for step in simulate(Scenario(**scenario)) for event in events(step.ticks)]


@pytest.mark.parametrize("seed", range(5))
def test_sell_off_settles_below_the_opening_corridor(seed):
    steps = list(simulate(Scenario(maturities=1, steps=30, seed=seed)))
    (settlement,) = events(steps[-1].ticks)
    assert (settlement["type"], settlement["ts"]) == ("settlement", "2025-05-02T16:00:00-04:00")
    assert settlement["price"] < steps[0].truths["SPXW", date(2025, 5, 2)].quantile(0.05)


def test_book_built_from_changed_quotes_alone_holds_the_true_prices():
    book, sent = {}, 0
    for step in list(simulate(Scenario(maturities=1, steps=20)))[:-1]:
        quotes = step.ticks[step.ticks.kind == Kind.QUOTE]
        sent += len(quotes)
        book.update(
            {(k, c): (b, a) for k, c, b, a in zip(quotes.strike, quotes.is_call, quotes.bid, quotes.ask, strict=True)}
        )
        (truth,) = step.truths.values()
        price = truth.price(*zip(*book, strict=True))
        bid, ask = np.transpose(list(book.values()))
        assert np.all((bid <= price + 1e-9) & (price <= ask + 1e-9))
    assert len(book) == 80 < sent < 20 * 80


def test_resting_quotes_change_less_often_and_a_few_lag():
    def play(resting):
        book, sent, wrong = {}, 0, []
        for step in list(simulate(Scenario(maturities=1, steps=60, step_seconds=15, sell_off=0, resting=resting)))[:-1]:
            quotes = step.ticks[step.ticks.kind == Kind.QUOTE]
            sent += len(quotes)
            book.update(
                zip(zip(quotes.strike, quotes.is_call, strict=True), np.c_[quotes.bid, quotes.ask], strict=True)
            )
            (truth,) = step.truths.values()
            price, (bid, ask) = truth.price(*zip(*book, strict=True)), np.transpose(list(book.values()))
            wrong.append((price < bid - 1e-9) | (price > ask + 1e-9))
        return sent, np.mean(wrong)

    (prompt, _), (sent, wrong) = play(False), play(True)
    assert sent < 0.9 * prompt
    assert 0.005 < wrong < 0.06


def test_shocks_change_level_and_shape_at_once_and_the_second_undoes_the_first():
    calm, shocked = (
        [
            truth
            for step in simulate(Scenario(maturities=1, steps=9, sell_off=0, shocks=n))
            for truth in step.truths.values()
        ]
        for n in (0, 2)
    )
    falls = [1 - after.forward / before.forward for before, after in zip(calm, shocked, strict=True)]
    assert falls == pytest.approx([0] * 3 + [0.003] * 3 + [0] * 3, abs=1e-5)
    assert shocked[3].sd > 1.25 * calm[3].sd
    assert shocked[3].cdf(shocked[3].forward) != pytest.approx(calm[3].cdf(calm[3].forward), abs=0.005)


def test_listing_is_distinct_and_brackets_30_days_with_fridays():
    day = date(2025, 5, 6)
    listing = Scenario(maturities=60).listing(day)
    assert len(set(listing)) == 60
    assert [((expiry - day).days, expiry.weekday()) for _, expiry in listing[1:3]] == [(24, 4), (31, 4)]


def test_holiday_is_skipped_and_a_half_day_settles_early():
    settlements = [
        e["ts"] for e in all_events(maturities=1, steps=2, days=2, start=date(2025, 7, 3)) if e["type"] == "settlement"
    ]
    assert settlements == ["2025-07-03T13:00:00-04:00", "2025-07-07T16:00:00-04:00"]


def test_over_many_days_each_maturity_ends_in_one_settlement_and_am_roots_at_the_open():
    stream = all_events(strikes=2, steps=1, days=55)
    expired = [event for event in stream if event["expiry"] <= stream[-1]["ts"][:10]]
    last = {(event["root"], event["expiry"]): event for event in expired}
    assert {event["type"] for event in last.values()} == {"settlement"}
    assert sum(event["type"] == "settlement" for event in stream) == len(last)
    assert last["SPX", "2025-07-18"]["ts"] == "2025-07-18T09:30:00-04:00"


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ({"steps": 400, "step_seconds": 60}, "do not fit"),
        ({"step_seconds": float("nan")}, "time between steps"),
        ({"steps": 3, "shocks": 3}, "0 to 2 shocks"),
        ({"sell_off": 1.5}, "share of the index"),
        ({"start": date(9999, 1, 1)}, "first day"),
    ],
)
def test_impossible_scenario_is_refused_before_it_plays(scenario, cause):
    with pytest.raises(DespdError, match=cause):
        simulate(Scenario(**scenario))
