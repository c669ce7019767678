import json
from types import SimpleNamespace

from despd_stream.service.partitions.admission import PASSED_OVER, Arrivals
from despd_stream.service.partitions.migration_records import Answer, Ask, Widths

# Of 7, 8 and 9 partitions, it is on 3, 7 and 3.
MATURITY = "SPXW:2025-05-13"
RECORD = SimpleNamespace(key=MATURITY.encode(), offset=50, timestamp=0)


def on_its_way_from_3_to_7(*widths):
    handovers = SimpleNamespace(asks={}, answers={MATURITY: {(7, 3): Answer("topic", 0, until=50)}})
    homes = SimpleNamespace(handovers=handovers, home=lambda _: 3, admit=lambda *_: None)
    return Arrivals(homes, "topic", Widths(widths, 0))


def test_a_tick_behind_a_book_that_has_left_is_refused():
    assert "has just left" in on_its_way_from_3_to_7(7, 8).admit(3, MATURITY, RECORD)


def test_a_maturity_that_is_back_before_its_move_has_ended_waits_for_its_book():
    arrivals = on_its_way_from_3_to_7(7, 8, 9)
    assert arrivals.admit(3, MATURITY, RECORD) is PASSED_OVER
    assert arrivals.awaited[3][MATURITY].formers[0] == 7


def after_a_detour_at_100(asks):
    arrivals = Arrivals(SimpleNamespace(handovers=SimpleNamespace(asks=asks)), "topic", Widths((7, 8, 9), 0))
    arrivals.detours = {3: {MATURITY.encode(): [100]}}
    tick = {"type": "underlying", "ts": "2025-05-02T14:00:00Z", "root": "SPXW", "expiry": "2025-05-13", "price": 5000}
    values = [json.dumps(tick).encode()] * 2 + [b"unreadable", json.dumps(tick).encode()]
    records = [
        SimpleNamespace(key=MATURITY.encode(), offset=offset, timestamp=90 + 20 * offset, value=value)
        for offset, value in enumerate(values)
    ]
    return arrivals, [record.offset for record in arrivals.sift(3, iter(records), lambda: [MATURITY])]


def test_a_held_maturity_is_read_only_up_to_its_detour_and_what_is_unreadable_is_still_refused():
    arrivals, read = after_a_detour_at_100({})
    assert read == [0, 2]
    assert (arrivals.awaited[3][MATURITY].offset, arrivals.awaited[3][MATURITY].formers[0]) == (1, 7)


def test_a_detour_from_which_the_book_has_come_back_stops_nothing():
    arrivals, read = after_a_detour_at_100({(MATURITY, 3): Ask("topic", 1, 110, (7,), 0)})
    assert read == [0, 1, 2, 3]
    assert not arrivals.awaited[3]


def test_only_an_ask_from_before_the_book_left_is_outdated():
    arrivals = on_its_way_from_3_to_7(7, 8, 9)
    for offset, stays in ((49, False), (50, True)):
        arrivals.awaited[3][MATURITY] = Ask("topic", offset, 0, (7,), 0)
        arrivals.forget_outdated(3)
        assert (MATURITY in arrivals.awaited[3]) == stays
