"""Worker processes: their replies, their errors and their deaths."""

import multiprocessing
import os
import threading
import time
from multiprocessing.connection import Connection

import psutil
import pytest

from despd_stream.processes import WorkerDiedError, WorkerProcess


@pytest.fixture
def worker():
    with WorkerProcess(multiprocessing.get_context("spawn"), os.getpid) as worker:
        yield worker


def die_halfway_through_the_reply():
    def send_half(connection, _):
        os.write(connection.fileno(), (1000).to_bytes(4, "big") + bytes(500))
        os._exit(1)

    Connection.send = send_half


def test_replies_come_in_order_and_an_exception_does_not_end_the_worker(worker):
    calls = [worker.submit(int, text) for text in ("1", "two", "3")]
    assert (calls[0].result(60), calls[2].result(60)) == (1, 3)
    with pytest.raises(ValueError, match="two"):
        calls[1].result()


def test_a_death_halfway_through_a_reply_fails_that_call_and_all_later_ones(worker):
    for call in [worker.submit(die_halfway_through_the_reply), worker.submit(len, bytes(10_000_000))]:
        with pytest.raises(WorkerDiedError):
            call.result(60)


def test_shutdown_ends_a_busy_worker_and_its_threads(worker):
    before = set(threading.enumerate())
    process = psutil.Process(worker.submit(os.getpid).result(60))
    worker.submit(time.sleep, 600)
    worker.submit(len, bytes(10_000_000))
    worker.shutdown()
    assert not process.is_running()
    assert set(threading.enumerate()) <= before
