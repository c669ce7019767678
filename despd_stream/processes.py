"""A worker process whose death is always noticed.

`ProcessPoolExecutor` keeps the workers' end of its pipe open in the parent too. If a worker is killed halfway through
a large reply, the parent then waits for ever. Here only the worker holds that end, so the read fails at once.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from typing import Any, TypeVar

from despd_stream.errors import DespdError

T = TypeVar("T")


class WorkerDiedError(DespdError):
    """A worker process ended before it had answered."""


class WorkerProcess(Executor):
    """Runs functions in one other process, in the order in which they are submitted.

    `context` is a multiprocessing context. The process first calls `prepare`, and it never outlives its parent.
    """

    def __init__(self, context: Any, prepare: Callable[[], None]) -> None:
        self._connection, theirs = context.Pipe()
        with theirs:
            self._process = context.Process(target=_answer_calls, args=(theirs, prepare))
            self._process.start()
        # With a thread for each direction, the next call is already on its way while a reply is being read.
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def submit(self, function: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        """Queue a call. Its future raises what the function raises, or WorkerDiedError.

        Replies are matched to calls by their order, so only shutdown may follow the cancelling of a future.
        """
        self._sender.submit(self._connection.send_bytes, ForkingPickler.dumps((function, arguments, keywords)))
        return self._receiver.submit(self._receive)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Kill the process, and abandon the calls that it has not answered."""
        self._process.kill()
        self._process.join()
        for threads in (self._sender, self._receiver):
            threads.shutdown(cancel_futures=True)
        self._connection.close()

    def _receive(self) -> Any:
        try:
            result, error = self._connection.recv()
        except (EOFError, OSError):
            raise WorkerDiedError("it died, perhaps for lack of memory") from None
        if error:
            raise error
        return result


def _answer_calls(connection: Connection, prepare: Callable[[], None]) -> None:
    """Run in the worker: answer each call with its result or its exception, until the parent has gone."""
    # The terminal sends Ctrl-C to every process, and the parent decides how the work ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    prepare()
    with suppress(EOFError, OSError):
        while True:
            function, arguments, keywords = connection.recv()
            try:
                reply: tuple[object, Exception | None] = function(*arguments, **keywords), None
            except Exception as error:
                reply = None, error
            connection.send(reply)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
