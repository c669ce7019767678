from types import SimpleNamespace

from despd_stream.service.arrivals import PASSED_OVER, Arrivals
from despd_stream.service.kafka.handovers import Answer, Widths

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
