import asyncio
import gc

import pytest
from aiokafka.errors import UnknownMemberIdError

from despd_stream.service.kafka.connection import report_orphan


@pytest.mark.parametrize(("error", "is_a_bug"), [(UnknownMemberIdError, False), (ZeroDivisionError, True)])
async def test_a_request_that_fails_after_its_caller_has_gone_gets_a_line_and_a_bug_its_traceback(
    caplog, error, is_a_bug
):
    async def request():
        raise error

    asyncio.get_running_loop().set_exception_handler(report_orphan)
    await asyncio.wait([asyncio.create_task(request())])
    gc.collect()

    assert error.__name__ in caplog.text + getattr(caplog.records[0], "cause", "")
    assert ("Traceback" in caplog.text) == is_a_bug
