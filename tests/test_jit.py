import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from despd_stream import jit, numba_internals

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
