import json
from types import SimpleNamespace

from despd_stream.pipeline.engine import Rejection
from despd_stream.service.dead_letters import PAYLOAD_BYTES, dead_letters


def rejections(offset, code, elements):
    record = SimpleNamespace(offset=offset)
    return [Rejection(record, code, "why", json.dumps(element).encode()) for element in elements]


def test_past_a_record_s_first_refusals_the_rest_share_a_letter_for_each_code():
    refused = rejections(0, "a", range(13)) + rejections(0, "b", "xy") + rejections(0, "c", "z")
    *_, a, b, c, of_next = sent = list(dead_letters(refused + rejections(1, "a", [0])))
    assert [letter.refusals for letter in sent] == [1] * 10 + [3, 2, 1, 1]
    assert [json.loads(letter.payload) for letter in (a, b, c, of_next)] == [[10, 11, 12], ["x", "y"], "z", 0]
    assert (a.code, a.reason) == ("a", "why (this is the first of 3 refused events)")


def test_shared_letters_hold_every_element_uncut():
    elements = [f"{number:040}" for number in range(20_000)]
    shared = list(dead_letters(rejections(0, "a", elements)))[10:]
    assert [element for letter in shared for element in json.loads(letter.payload)] == elements[10:]
    assert len(shared) == 9
    assert max(len(letter.payload) for letter in shared) <= PAYLOAD_BYTES
