import zlib

import pytest
from aiokafka.partitioner import DefaultPartitioner

from despd_stream.service.partitions.partitioners import RoundTrips, can_return, former_partitions

KEYS = [f"SPXW:2025-05-{day:02}".encode() for day in range(1, 31)]


def java(key, count):
    return DefaultPartitioner()(key, list(range(count)), list(range(count)))


def librdkafka(key, count):
    return zlib.crc32(key) % count


@pytest.mark.parametrize("place", [java, librdkafka])
def test_every_partition_that_a_key_has_been_on_is_found(place):
    for key in KEYS:
        now = place(key, 24)
        assert {place(key, 4), place(key, 7)} - {now} <= set(former_partitions(key, now, (4, 7, 24)))


def test_a_topic_that_has_never_grown_has_no_former_partitions():
    assert not [former for key in KEYS for now in range(12) for former in former_partitions(key, now, (12,))]


def test_a_key_can_return_once_it_is_back_where_it_was():
    key = b"SPXW:2025-05-13"
    assert [java(key, count) for count in (7, 8, 9)] == [3, 7, 3]
    assert can_return(key, 3, (7, 8, 9))
    assert not can_return(key, 3, (7, 8))
    assert not can_return(key, 7, (7, 8, 9))


def test_no_key_returns_while_the_partition_count_is_only_multiplied():
    assert not [key for key in KEYS for partition in range(72) if can_return(key, partition, (4, 12, 24, 72))]


def round_trips_of(timestamps):
    key, round_trips = b"SPXW:2025-05-02", RoundTrips()
    assert [java(key, count) for count in (4, 5, 6, 7)] == [1, 3, 1, 3]
    round_trips.add(key, timestamps, (4, 5, 6, 7))
    return {partition: sorted(set(each[key])) for partition, each in round_trips.departures.items()}, round_trips


def test_every_stay_of_a_key_that_goes_to_and_fro_is_found_even_if_it_switches_within_a_millisecond():
    departures, round_trips = round_trips_of({1: {10, 11, 20, 30, 31}, 3: {20, 21, 22, 30, 40}})
    assert departures == {1: [21, 40], 3: [10, 31]}
    assert round_trips.unordered == {}


@pytest.mark.parametrize("timestamps", [{1: {10, 30, 50}, 3: {20, 40}}, {1: {10}, 3: {10}}], ids=["mixed", "equal"])
def test_stays_that_no_partitioner_explains_cannot_be_put_in_order(timestamps):
    assert round_trips_of(timestamps)[1].unordered.keys() == {1, 3}
