import numba
import numpy as np
import pytest

from despd_stream import jit


def _halves(size):
    if size < 0:
        raise ValueError("a negative size")
    return np.full(size, 0.5)


def _total(size):
    return halves(size).sum()  # noqa: F821


def test_the_pinned_numba_takes_the_short_cuts():
    assert numba.version_info.short in jit._SHORT_CUTS_TESTED_ON


@pytest.mark.parametrize("takes_short_cuts", [True, False])
def test_kernels_call_each_other_raise_and_come_back_from_the_cache(takes_short_cuts, tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_CACHE", tmp_path)
    if not takes_short_cuts:
        monkeypatch.setattr(jit, "_SHORT_CUTS_TESTED_ON", set())
    monkeypatch.setitem(globals(), "halves", jit.kernel(_halves))
    first, again = jit.kernel(_total), jit.kernel(_total)
    assert (first(4), again(6)) == (2, 3)
    assert (len(first.stats.cache_hits), len(again.stats.cache_hits)) == (0, 1)
    with pytest.raises(ValueError, match="a negative size"):
        again(-1)
