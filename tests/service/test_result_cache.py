from types import SimpleNamespace

from despd_stream.service.result_cache import ResultCache
from tests.views.web.samples import density


def test_own_results_are_known_for_a_while_and_all_others_are_parsed():
    result_cache, results = ResultCache(), [density(second) for second in range(1000)]
    values = [result.model_dump_json().encode() for result in results]
    for result, value in zip(results, values, strict=True):
        result_cache.expect(result, value)
    records = [
        SimpleNamespace(key=b"key", value=value, topic="results", partition=0, offset=0, timestamp=7)
        for value in (*values, None, b"{}")
    ]
    parsed = result_cache.parse(records)
    assert parsed == [(result, value, 7) for result, value in zip(results, values, strict=True)]
    assert parsed[-1][0] is results[-1]
    assert parsed[0][0] is not results[0]
