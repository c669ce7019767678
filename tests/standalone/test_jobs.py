"""`replay --jobs` and `--dask`, with real worker processes and a real Dask scheduler."""

import json
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from scripts.deployment import DESPD
from scripts.servers import HOST, free_port


def simulate(path, *flags):
    subprocess.run([*DESPD, "simulate", "--out", path, *flags], check=True, capture_output=True)
    return path


@pytest.fixture(scope="module")
def quotes(tmp_path_factory):
    """Three days with a sell-off, in which the first maturity never gets its settlement."""
    path = simulate(tmp_path_factory.mktemp("jobs") / "quotes.jsonl", "--days", "3", "--steps", "40")
    lines = path.read_text().splitlines(keepends=True)
    lines.remove(next(line for line in lines if '"settlement"' in line))
    path.write_text("".join(lines))
    return path


@pytest.fixture(scope="module")
def long_quotes(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("jobs") / "long.jsonl", "--steps", "3000", "--strikes", "12")


def replay(quotes, *flags):
    done = subprocess.run([*DESPD, "replay", quotes, "--out", "-", *flags], check=True, capture_output=True)
    results = [json.loads(line) for line in done.stdout.splitlines()]
    for result in results:
        result.get("fit", {}).pop("seconds", None)
    return results


@pytest.fixture(scope="module")
def one_job(quotes):
    return replay(quotes, "--jobs", "1")


@pytest.fixture(scope="module")
def dask_cluster():
    """The scheduler's address, and the processes of its two workers."""
    import distributed

    port = free_port()
    address, dask = f"tcp://{HOST}:{port}", [sys.executable, "-m", "dask"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]
    scheduler = subprocess.Popen([*dask, "scheduler", "--port", str(port), *local], **quiet)
    workers = [subprocess.Popen([*dask, "worker", address, "--no-nanny", *local], **quiet) for _ in range(2)]
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, workers
    finally:
        for process in (*workers, scheduler):
            process.kill()
            process.wait()


def start_long_replay(quotes, out, *flags):
    """Return the process once it has written its first results."""
    process = subprocess.Popen(
        [*DESPD, "replay", quotes, "--out", out, *flags], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while not (out.exists() and out.stat().st_size):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def workers_of(process):
    """They are forked from a child of the replay."""
    return [worker for child in psutil.Process(process.pid).children() for worker in child.children()]


def assert_failed_and_marked(process, out):
    error = process.communicate()[1]
    assert process.returncode == 1
    assert "stopped before the end of the replay" in error
    assert "Traceback" not in error
    assert [path.name for path in out.parent.iterdir()] == [f"partial-{out.name}"]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_several_jobs_give_the_results_of_one_in_the_same_order(quotes, one_job):
    assert {"density", "alert", "pit", "term_structure", "calibration"} <= {result["type"] for result in one_job}
    assert {result["reason"] for result in one_job if result["type"] == "closed"} == {"settled", "unsettled"}
    assert replay(quotes, "--jobs", "3") == one_job


def test_a_worker_that_dies_gives_an_error_and_no_file_that_looks_whole(long_quotes, tmp_path):
    process = start_long_replay(long_quotes, tmp_path / "results.jsonl", "--jobs", "2")
    killed, other = workers_of(process)
    killed.kill()
    assert_failed_and_marked(process, tmp_path / "results.jsonl")
    assert not is_running(other)


def test_no_worker_outlives_a_replay_that_is_killed(long_quotes, tmp_path):
    process = start_long_replay(long_quotes, tmp_path / "results.jsonl", "--jobs", "2")
    assert len(workers_of(process)) == 2
    process.kill()
    # The children share the parent's standard error, so it ends only when the last of them does.
    process.communicate(timeout=60)


def test_a_dask_cluster_gives_the_results_of_one_job_and_says_when_a_worker_dies(
    dask_cluster, quotes, long_quotes, one_job, tmp_path
):
    address, workers = dask_cluster
    assert replay(quotes, "--dask", address) == one_job

    process = start_long_replay(long_quotes, tmp_path / "results.jsonl", "--dask", address)
    workers[0].kill()
    assert_failed_and_marked(process, tmp_path / "results.jsonl")
