import json
import os
import subprocess
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
from typer.testing import CliRunner

from despd_stream import jit, numba_internals
from despd_stream.cli.app import app
from despd_stream.market.calendar import to_ns
from scripts.stand_ins.market import Market

QUOTES = Path(__file__).parents[1] / "replay_data" / "synthetic.jsonl.gz"


def _halves(size):
    if size < 0:
        raise ValueError("a negative size")
    return np.full(size, 0.5)


def _total(size):
    return halves(size).sum()  # noqa: F821


def _count_and_divide(counts, divisor):
    counts[0] += 1
    return 1.0 / divisor


def _chosen(pair, turns):
    first, second = pair
    chosen = first
    for turn in range(turns):
        member = pair[1]
        chosen = member if turn % 2 else np.full(len(first), second[0])
    return chosen, pair[0]


def _of_temporaries(size, turns):
    return chosen((np.full(size, 1.0), np.full(size, 2.0)), turns)  # noqa: F821


@pytest.fixture
def no_cache(tmp_path, monkeypatch):
    """The state of a process on a machine that has never compiled, with no kernels but those of the test."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    state = jit._JitState()
    state.folder.mkdir()
    state.modules_to_warm_up = []
    monkeypatch.setattr(jit, "_state", state)


def test_the_pinned_numba_takes_the_shortcuts():
    assert numba.version_info.short in numba_internals.SHORTCUTS_TESTED_ON


@pytest.mark.parametrize("takes_shortcuts", [True, False])
def test_kernels_call_each_other_raise_and_come_back_from_the_cache(takes_shortcuts, no_cache, monkeypatch):
    if not takes_shortcuts:
        monkeypatch.setattr(numba_internals, "SHORTCUTS_TESTED_ON", set())
    monkeypatch.setitem(globals(), "halves", jit.kernel(_halves))
    first = jit.kernel(_total)
    jit.compile_all()
    again = jit.kernel(_total)
    assert (first(4), again(6)) == (2, 3)
    assert len(again.stats.cache_hits) == 1
    with pytest.raises(ValueError, match="a negative size"):
        again(-1)


def test_kernels_neither_leak_nor_free_the_arrays_that_they_are_given_or_return(no_cache, monkeypatch):
    monkeypatch.setitem(globals(), "chosen", jit.kernel(_chosen))
    direct, nested, pair = jit.kernel(_chosen), jit.kernel(_of_temporaries), (np.ones(3), np.full(3, 2.0))
    jit.compile_all()
    direct(pair, 0), nested(3, 0)
    references = [sys.getrefcount(each) for each in pair]
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        results = [kernel(given, turns) for kernel, given in ((direct, pair), (nested, 3)) for turns in range(5)]
        assert [(a.sum(), b.sum()) for a, b in results] == 2 * [(3, 3), (6, 3), (6, 3), (6, 3), (6, 3)]
        del results
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0
    assert [sys.getrefcount(each) for each in pair] == references


def test_a_loop_of_calls_starts_uncompiled_and_compiles_once_that_pays(no_cache, monkeypatch, capsys):
    halves = jit.kernel(_halves)
    assert halves(2).sum() == 1
    monkeypatch.setattr(jit, "PLAIN_SECONDS", -1.0)
    with jit.postponed():
        halves(2)
    assert not jit.is_compiled()

    assert halves(4).sum() == 2
    assert jit.is_compiled()
    assert jit._JitState().is_complete
    assert capsys.readouterr().err == jit.NOTICE + "\n"


def test_where_plain_python_raises_the_machine_code_answers_from_the_same_arguments(no_cache):
    counts = np.zeros(1)
    assert jit.kernel(_count_and_divide)(counts, 0.0) == np.inf
    assert counts[0] == 1


def test_a_first_fit_never_imports_the_compiler_and_gives_the_compiled_answer(tmp_path):
    def fit(**environment):
        command = [sys.executable, "-X", "importtime", "-m", "despd_stream", "fit", QUOTES, "--json"]
        done = subprocess.run(
            [*command, "--expiry", "2025-05-30"], env=os.environ | environment, capture_output=True, check=True
        )
        return json.loads(done.stdout)[0], b" numba\n" in done.stderr

    (first, first_used_numba), (later, later_used_numba) = fit(NUMBA_CACHE_DIR=str(tmp_path)), fit()
    assert (first_used_numba, later_used_numba) == (False, True)
    assert first["percentiles"] == pytest.approx(later["percentiles"], rel=1e-8)


_USES_AFTER_WARM_UP = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from despd_stream import jit
from despd_stream.cli.app import app

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {(each.py_func.__qualname__, str(types)) for each in kernels for types in each.signatures}

jit.warm_up_all()
before = compiled()
markets, stream = sys.argv[1:]
for arguments in (["replay", markets], ["replay", stream], ["fit", stream, "--horizon=3d", "--measure=touch(-1%)"]):
    app(arguments, standalone_mode=False)
sys.exit("".join(f"{name} {types}\\n" for name, types in sorted(compiled() - before)) or 0)
"""


def test_despd_compile_reaches_every_kernel_that_any_market_needs(tmp_path):
    markets, stream = tmp_path / "markets.csv", tmp_path / "stream.jsonl"
    lines = ["quote_datetime,root,expiration,strike,option_type,bid,ask,underlying_price"]
    for root, level in (("SPXW", 5000), ("SPY", 500), ("XYZ", 200), ("BTC.DERIBIT", 90_000)):
        market = Market(root, 30)
        for step in range(4):
            moment, level = datetime(2025, 5, 2, 15, 0, 11 * step, tzinfo=UTC), level * 1.001
            quotes = market.quotes(to_ns(moment), level, [date(2025, 5, 9), date(2025, 5, 30)])
            for (_, expiry, strike, is_call), (bid, ask) in quotes.items():
                lines.append(f"{moment.isoformat()},{root},{expiry},{strike},{'PC'[is_call]},{bid},{ask},{level}")
    markets.write_text("\n".join(lines))
    flags = ["--resting", "--shocks=1", "--maturities=3", "--steps=40", "--step-seconds=1"]
    assert CliRunner().invoke(app, ["simulate", *flags, "--out", str(stream)]).exit_code == 0

    done = subprocess.run([sys.executable, "-c", _USES_AFTER_WARM_UP, markets, stream], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
