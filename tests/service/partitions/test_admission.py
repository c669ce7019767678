import json
from types import SimpleNamespace

import msgspec

from despd_stream.service.partitions.admission import DEFERRED, Admission
from despd_stream.service.partitions.migration_records import PartitionCounts, StateReply, StateRequest

# Of 7, 8 and 9 partitions, it is on 3, 7 and 3.
MATURITY = "SPXW:2025-05-13"
RECORD = SimpleNamespace(key=MATURITY.encode(), offset=50, timestamp=0)


def on_its_way_from_3_to_7(*counts):
    migrations = SimpleNamespace(requests={}, replies={MATURITY: {(7, 3): StateReply("topic", 0, until=50)}})
    ownership = SimpleNamespace(migrations=migrations, owning_partition=lambda _: 3, admit=lambda *_: None)
    return Admission(ownership, "topic", PartitionCounts(counts, 0))


def test_a_tick_behind_a_book_that_has_left_is_refused():
    assert "has just left" in on_its_way_from_3_to_7(7, 8).admit(3, MATURITY, RECORD)


def test_a_maturity_that_is_back_before_its_move_has_ended_waits_for_its_book():
    admission = on_its_way_from_3_to_7(7, 8, 9)
    assert admission.admit(3, MATURITY, RECORD) is DEFERRED
    assert admission.awaited[3][MATURITY].sources[0] == 7


def test_a_skipped_record_that_a_snapshot_already_covers_starts_no_book_and_is_no_stray():
    admission = on_its_way_from_3_to_7(7, 8, 9)
    assert admission.admit_skipped(3, MATURITY, SimpleNamespace(offset=49)) is DEFERRED
    assert admission.admit_skipped(3, MATURITY, SimpleNamespace(offset=50)) is None


def after_a_round_trip_at_100(requests):
    admission = Admission(
        SimpleNamespace(migrations=SimpleNamespace(requests=requests)), "topic", PartitionCounts((7, 8, 9), 0)
    )
    admission.round_trips.departures[3] = {MATURITY.encode(): [100]}
    tick = {"type": "underlying", "ts": "2025-05-02T14:00:00Z", "root": "SPXW", "expiry": "2025-05-13", "price": 5000}
    values = [json.dumps(tick).encode()] * 2 + [b"unreadable", json.dumps(tick).encode()]
    records = [
        SimpleNamespace(key=MATURITY.encode(), offset=offset, timestamp=90 + 20 * offset, value=value)
        for offset, value in enumerate(values)
    ]
    return admission, [record.offset for record in admission.without_deferred(3, iter(records), lambda: [MATURITY])]


def test_a_held_maturity_is_read_only_up_to_its_round_trip_and_what_is_unreadable_is_still_refused():
    admission, read = after_a_round_trip_at_100({})
    assert read == [0, 2]
    assert (admission.awaited[3][MATURITY].offset, admission.awaited[3][MATURITY].sources[0]) == (1, 7)


def test_a_round_trip_from_which_the_book_has_come_back_stops_nothing():
    admission, read = after_a_round_trip_at_100({(MATURITY, 3): StateRequest("topic", 1, 110, (7,), 0)})
    assert read == [0, 1, 2, 3]
    assert not admission.awaited[3]


def test_only_a_request_from_before_the_book_left_is_outdated():
    admission = on_its_way_from_3_to_7(7, 8, 9)
    for offset, stays in ((49, False), (50, True)):
        admission.awaited[3][MATURITY] = StateRequest("topic", offset, 0, (7,), 0)
        admission.forget_outdated(3)
        assert (MATURITY in admission.awaited[3]) == stays


def test_requests_and_replies_keep_the_json_of_the_last_release():
    request = b'{"topic_id":"t","offset":5,"timestamp":9,"formers":[3],"asked_at":1.5,"v":1}'
    assert msgspec.json.encode(StateRequest("t", 5, 9, (3,), 1.5)) == request
    assert msgspec.json.encode(StateReply("t", 5, 8)) == b'{"topic_id":"t","asked_offset":5,"until":8,"v":1}'
