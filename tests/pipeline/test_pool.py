import asyncio
import threading

from despd_stream.pipeline import pool


async def started(size):
    threads = pool.FitPool(size, deadline_seconds=60)
    await threads.start(lambda: None)
    return threads


async def test_slow_jobs_come_to_run_side_by_side():
    threads, together = await started(3), threading.Barrier(3, timeout=30)
    places = await asyncio.gather(*(threads.run(together.wait) for _ in range(6)))
    threads.close()
    assert sorted(places) == [0, 0, 1, 1, 2, 2]


async def test_quick_jobs_run_in_a_row_the_least_patient_first(monkeypatch):
    monkeypatch.setattr(pool, "_TURN_SECONDS", 60)
    monkeypatch.setattr(pool, "_SLOW_SECONDS", 60)
    threads, events = await started(3), []

    def job(patience):
        events.append(patience)
        threading.Event().wait(0.002)
        events.append(patience)

    await asyncio.gather(*(threads.run(lambda each=each: job(each), each) for each in (30, 10, 0, 20)))
    threads.close()
    assert events == [0, 0, 10, 10, 20, 20, 30, 30]


async def test_the_event_loop_runs_during_a_slow_job_and_between_the_turns_of_quick_ones():
    threads, released, finished = await started(2), threading.Event(), []
    slow = threads.run(lambda: released.wait(30))
    quick = [threads.run(lambda: finished.append(released.wait(0.002))) for _ in range(500)]
    await quick[0]
    assert len(finished) < len(quick)
    released.set()
    assert await slow
    await asyncio.gather(*quick)
    threads.close()


async def test_the_most_urgent_result_comes_back_while_the_other_jobs_wait_out_its_head_start(monkeypatch):
    monkeypatch.setattr(pool, "_FIRST_TURN_SECONDS", 0)
    monkeypatch.setattr(pool, "_SLOW_SECONDS", 60)
    threads = pool.FitPool(2, deadline_seconds=60, head_start=600)
    await threads.start(lambda: None)
    later = threads.run(lambda: "later", patience=1)
    assert await threads.run(lambda: "urgent") == "urgent"
    await asyncio.sleep(0.05)
    threads.close()
    assert not later.done()
