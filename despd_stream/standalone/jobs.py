"""The workers of `replay --jobs` and `replay --dask`: processes that each play one share of the maturities."""

import asyncio
import gc
import math
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from importlib.metadata import version
from itertools import count, cycle, islice
from pathlib import Path
from typing import Any

from despd_stream import jit
from despd_stream.config.loading import Settings
from despd_stream.errors import DespdError
from despd_stream.market.products import ProductTable
from despd_stream.pipeline.replay import Job, WorkerLostError
from despd_stream.pipeline.shares import Chunk, Played, Share
from despd_stream.processes import WorkerProcess

# A worker takes about a second to start, which is the time that one core needs for this many ticks.
_TICKS_FOR_EACH_JOB = 300_000
_BYTES_FOR_WORKERS, _TYPICAL_COMPRESSION = 80_000_000, 8
_CONNECT_SECONDS = 10


def cores() -> int:
    """Return the number of cores that this process may use, within a container's quota if it has one."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        count = min(count, math.ceil(quota / period))
    return count


def choose_jobs(
    settings: Settings, ticks: int, maturities: int, asked: int | None, dask: str | None
) -> Callable[[], AbstractContextManager[list[Job]]] | None:
    """Return a function that starts the workers, or None if the replay should stay in this process.

    Unless a number is `asked`, there is a job for each core, or fewer if the input is too small to repay them.
    """
    if maturities > (limit := settings.pipeline.max_maturities):
        # Each job would apply the limit to its own share, and accept ticks that one job refuses.
        if dask or (asked or 1) > 1:
            raise DespdError(
                f"the input has {maturities:,} maturities, and several jobs need pipeline.max_maturities ({limit:,}) "
                "to be at least that"
            )
        return None
    if dask:
        return partial(dask_jobs, settings, asked, dask)
    number = min(asked or min(cores(), ticks // _TICKS_FOR_EACH_JOB), maturities)
    return partial(local_jobs, settings, number) if number > 1 else None


class ShareWorker:
    """Holds one share in a worker process, with an event loop of its own."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._chunks_played = 0

    def play(self, number: int, chunk: Chunk) -> Played:
        """Replay one chunk of ticks, and return its results. Chunks must come in order of `number`, from 0."""
        # Dask replaces a lost worker's object by a new one, which must not go on as if it had seen the earlier ticks.
        if number != self._chunks_played:
            raise WorkerLostError("it was started again, without the state of its maturities")
        if number == 0:
            jit.compile_all()
            self._loop = asyncio.new_event_loop()
            settings = self._settings
            self._share = Share(settings.pipeline, settings.fit, settings.tracking, ProductTable(settings.products))
            self._loop.run_until_complete(self._share.__aenter__())
        self._chunks_played += 1
        played = self._loop.run_until_complete(self._share.play(chunk))
        if chunk.is_last:
            self.close()
        return played

    def close(self) -> None:
        """End the share's threads and its event loop, as a Dask worker outlives the replay."""
        if self._chunks_played and not self._loop.is_closed():
            self._loop.run_until_complete(self._share.__aexit__())
            self._loop.close()


def prepare_workers(files: Sequence[Path], asked: int | None) -> None:
    """If these files will probably need workers, start to load the workers' code while the files are being read."""
    size = 0
    for file in files:
        with suppress(OSError):
            size += file.stat().st_size * (_TYPICAL_COMPRESSION if file.suffix in (".gz", ".zst", ".parquet") else 1)
    is_likely = asked > 1 if asked else cores() > 1 and size > _BYTES_FOR_WORKERS
    if is_likely and jit.is_compiled() and _worker_context().get_start_method() == "forkserver":
        from multiprocessing import forkserver

        forkserver.ensure_running()


def _worker_context() -> Any:
    """Return the multiprocessing context with which to start workers.

    Workers are forked from a clean process, because this process's threads may hold locks.
    """
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["despd_stream.standalone.worker_preload"])
    return context


@contextmanager
def local_jobs(settings: Settings, number: int) -> Iterator[list[Job]]:
    """Start `number` worker processes on this machine, yield their jobs, and end the processes with the block."""
    context = _worker_context()
    with ExitStack() as stack:
        workers = [stack.enter_context(WorkerProcess(context, partial(_prepare, settings))) for _ in range(number)]
        yield [_job(worker, _play_locally, "A worker process") for worker in workers]


@contextmanager
def dask_jobs(settings: Settings, number: int | None, address: str) -> Iterator[list[Job]]:
    """Start `number` jobs on the workers of a Dask cluster, or by default one on each worker, and yield the jobs."""
    try:
        import distributed
    except ImportError:
        raise DespdError("--dask needs an extra package: pip install 'despd-stream[dask]'") from None
    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise DespdError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        # The other sections may hold passwords, which the workers do not need.
        needed = Settings(
            pipeline=settings.pipeline, fit=settings.fit, tracking=settings.tracking, products=settings.products
        )
        jobs = []
        workers = _usable_workers(client, address)
        for worker in islice(cycle(workers), number or len(workers)):
            actor = client.submit(ShareWorker, needed, actor=True, pure=False, workers=[worker]).result()
            # One thread for each share sends its chunks one after another, which keeps them in order.
            sender = ThreadPoolExecutor(1)
            stack.callback(sender.shutdown, wait=False, cancel_futures=True)
            jobs.append(_job(sender, partial(_play_on_actor, actor), f"The Dask worker at {worker}"))
        yield jobs


def _usable_workers(client: Any, address: str) -> list[str]:
    """Return the workers' addresses. Every worker must have this release, since another could give other results."""
    own = version("despd-stream")
    versions = client.run(version, "despd-stream", on_error="return")
    if not versions:
        raise DespdError(f"the Dask scheduler at {address} has no workers; start some with `dask worker {address}`")
    for worker, theirs in versions.items():
        if theirs != own:
            found = f"despd-stream {theirs}" if isinstance(theirs, str) else "no despd-stream"
            raise DespdError(f"the Dask worker at {worker} has {found}; install {own} there")
    return sorted(versions)


def _play_on_actor(actor: Any, number: int, chunk: Chunk) -> Played:
    played: Played = actor.play(number, chunk).result()
    return played


def _job(executor: Executor, play: Callable[[int, Chunk], Played], name: str) -> Job:
    numbers = count()

    async def job(chunk: Chunk) -> Played:
        try:
            return await asyncio.wrap_future(executor.submit(play, next(numbers), chunk))
        except Exception as error:
            raise WorkerLostError(f"{name} stopped before the end of the replay: {str(error).rstrip('.')}") from None

    return job


_local_worker: ShareWorker


def _prepare(settings: Settings) -> None:
    global _local_worker
    gc.set_threshold(50_000)
    _local_worker = ShareWorker(settings)


def _play_locally(number: int, chunk: Chunk) -> Played:
    return _local_worker.play(number, chunk)
