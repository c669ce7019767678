"""Compilation of the numerical kernels, and the cache that spares later runs from it.

Numba notices when a cached function's own file changes, but not when a file that it calls into does. The cache
folder is therefore named after the source of the whole estimator.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

_SHORT_CUTS_TESTED_ON = {(0, 68)}


def _cache_folder() -> Path:
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {__file__}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        text = source.read_bytes()
        if (b"despd_stream.jit import" in text and b"kernel\n" in text) or "estimator" in source.parts[-3:-1]:
            digest.update(text)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "despd-stream")) / f"kernels-{digest.hexdigest()[:16]}"


_CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """Compile a function to machine code."""
    return _compile(function)


def long_kernel(function: Function) -> Function:
    """A kernel that lets other threads run. Short ones do not, as winning the GIL back would take them longer."""
    return _compile(function, nogil=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array. It counts no references, which in small functions takes longer than their work."""
    return _compile(function, _nrt=False, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered into vector instructions.

    Used more widely, that freedom makes the last bits differ between the process that compiles and those that load.
    """
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Function, **options: Any) -> Function:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function
    if numba.version_info.short in _SHORT_CUTS_TESTED_ON:
        from despd_stream.numba_internals import Kernel

        compiled = Kernel(function, targetoptions=options | {"nopython": True})
    else:
        compiled = numba.njit(**options)(function)
    others, config.CACHE_DIR = config.CACHE_DIR, str(_CACHE)
    try:
        compiled.enable_caching()
    except RuntimeError:  # Nowhere to write a cache: compile in every process.
        pass
    finally:
        config.CACHE_DIR = others
    return cast(Function, compiled)


def is_compiled() -> bool:
    """Whether the first fit will load the solver from the cache, rather than compile it."""
    return any(_CACHE.glob("*/iteration.solve-*.nbc"))
