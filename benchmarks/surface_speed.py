"""The CPU time of a surface of 60 expiries with its constant horizons, and of the measures that a density publishes."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, run
from sys import executable
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import real_chains
from benchmarks.table import Row
from despd_stream import FitOptions, fit, jit
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import RESULT, DensityResult
from despd_stream.pipeline.book import BookQuotes
from despd_stream.pipeline.densities import DensityMaker
from despd_stream.pipeline.steps import BookSnapshot
from despd_stream.tracking.term_structure import surface_results

_ROUNDS = 15


def densities_of(*commands: str) -> list[DensityResult]:
    """Run despd commands in an empty folder, and return the densities that the last one writes."""
    with TemporaryDirectory() as folder:
        for command in (*commands[:-1], f"{commands[-1]}|--out|results.jsonl"):
            arguments = [executable, "-m", "despd_stream", *command.split("|")]
            run(arguments, cwd=folder, check=True, stdout=DEVNULL, stderr=DEVNULL)
        results = map(RESULT.validate_json, Path(folder, "results.jsonl").read_bytes().splitlines())
        return [each for each in results if isinstance(each, DensityResult)]


def _milliseconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_ROUNDS):
        began = time.thread_time()
        work()
        times.append(time.thread_time() - began)
    return 1000 * float(np.median(times))


def _surface(name: str, densities: list[DensityResult]) -> Row:
    taken = _milliseconds(partial(surface_results, densities, ProductTable(), TrackingSettings()))
    return Row(f"Surface and horizons, {len(densities)} {name} expiries", f"{taken:.1f} ms", "30 ms", taken < 30)


def _measures() -> Row:
    """Compare the default measures with a density's refit, message and encoding, which are only a part of its work."""
    chains, settings = real_chains.chains(real_chains.REAL_DAY, real_chains.FOUR_WEEKS), PipelineSettings()
    maker = DensityMaker(fit, FitOptions(), ProductTable(), settings.model_copy(update={"measures": ()}))
    last, times = fit(chains[0]), []
    for chain in chains[1:]:
        quotes = BookQuotes(chain.strike, chain.is_call, chain.bid, chain.ask, np.zeros(len(chain), np.int64))
        began = time.thread_time()
        last = fit(chain, last, memory=last)
        fitted = time.thread_time()
        last.measures_with_se(settings.measures)
        measured = time.thread_time()
        maker.describe(("SPXW", real_chains.FOUR_WEEKS), BookSnapshot(0, quotes), last, None).model_dump_json()
        times.append((measured - fitted, time.thread_time() - measured + fitted - began))
    added, rest = np.median(times, axis=0)
    result = f"{1e6 * added:.0f} µs, or {added / rest:.1%} of a refit with its message"
    return Row("Default measures with their errors", result, "5%", added <= 0.05 * rest)


def measure() -> list[Row]:
    jit.compile_all()
    simulated = densities_of(
        "simulate|--maturities=60|--strikes=150|--steps=1|--step-seconds=1", "fit|synthetic.jsonl.gz"
    )
    rows = [_surface("synthetic", simulated)]
    try:
        path = real_chains.path("markets/spx_2026-07-28.csv.gz").resolve()
    except real_chains.NoRealQuotesError:
        return rows
    return [*rows, _surface("real", densities_of(f"fit|{path}")), _measures()]
