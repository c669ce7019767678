import zlib

import pytest
from aiokafka.partitioner import DefaultPartitioner

from despd_stream.service.partitions.placement import former_partitions, goes_to_and_fro, has_returned

KEYS = [f"SPXW:2025-05-{day:02}".encode() for day in range(1, 31)]


def java(key, width):
    return DefaultPartitioner()(key, list(range(width)), list(range(width)))


def librdkafka(key, width):
    return zlib.crc32(key) % width


@pytest.mark.parametrize("place", [java, librdkafka])
def test_every_partition_that_a_key_has_been_on_is_found(place):
    for key in KEYS:
        now = place(key, 24)
        assert {place(key, 4), place(key, 7)} - {now} <= set(former_partitions(key, now, [4, 7, 24]))


def test_a_topic_that_has_never_grown_has_no_former_partitions():
    assert not [former for key in KEYS for now in range(12) for former in former_partitions(key, now, [12])]


def test_a_key_has_returned_once_it_is_back_where_it_was():
    key = b"SPXW:2025-05-13"
    assert [java(key, width) for width in (7, 8, 9)] == [3, 7, 3]
    assert has_returned(key, 3, 7, [7, 8, 9])
    assert not has_returned(key, 3, 7, [7, 8])
    assert not has_returned(key, 7, 3, [7, 8, 9])


def test_a_key_goes_to_and_fro_from_its_third_move_between_two_partitions():
    key = b"SPXW:2025-05-02"
    assert [java(key, width) for width in (4, 5, 6, 7)] == [1, 3, 1, 3]
    assert goes_to_and_fro(key, 1, 3, [4, 5, 6, 7])
    assert not goes_to_and_fro(key, 1, 3, [4, 5, 6])
