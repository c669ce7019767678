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
from despd_stream import fit, jit
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import RESULT, DensityResult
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
    """Compare the default measures with a warm refit with memory, which is only a part of a density's work."""
    chains, names = real_chains.chains(real_chains.REAL_DAY, real_chains.FOUR_WEEKS), PipelineSettings().measures
    last, fitting, measuring = fit(chains[0]), 0.0, 0.0
    last.measures_with_se(names)
    for chain in chains[1:]:
        began = time.thread_time()
        last = fit(chain, last, memory=last)
        fitted = time.thread_time()
        last.measures_with_se(names)
        fitting, measuring = fitting + fitted - began, measuring + time.thread_time() - fitted
    result = f"{1e6 * measuring / len(chains):.0f} µs, or {measuring / fitting:.1%} of the fit alone"
    return Row("Default measures with their errors", result, "5%", measuring <= 0.05 * fitting)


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
