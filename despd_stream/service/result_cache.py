"""Spares an instance from parsing its own results when they come back to it from the results topic."""

from collections.abc import Iterable

from despd_stream.messages.published import Published
from despd_stream.messages.results import Result
from despd_stream.service.kafka.consumer import Record
from despd_stream.service.ledger import parse_results

# Half a second of 300 maturities, and 20 MB.
_REMEMBERED = 600


class ResultCache:
    """The results published last, by their JSON."""

    def __init__(self) -> None:
        self._results: dict[bytes | None, Result] = {}

    def expect(self, result: Result, data: bytes) -> None:
        self._results[data] = result
        if len(self._results) > _REMEMBERED:
            del self._results[next(iter(self._results))]

    def parse(self, records: Iterable[Record]) -> list[Published]:
        """Do what `parse_results` does."""
        results: list[Published] = []
        for record in records:
            if record.value and (known := self._results.get(record.value)):
                results.append(Published(known, record.value, record.timestamp))
            else:
                results += parse_results([record])
        return results
