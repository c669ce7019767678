"""Decides when the numerical kernels are compiled with Numba, and keeps the machine code in a cache.

Compiling takes about a minute, and one uncompiled fit takes a fraction of a second. So while there is no cache,
kernels run as plain Python and Numba is not even imported. Everything is compiled at once when a caller asks for it
with `compile_all`, or when the kernels have spent `PLAIN_SECONDS` as plain Python.

A module takes part in `compile_all` by defining `warm_up()`, which calls its kernels with every type of argument that
they will meet.
"""

import functools
import hashlib
import importlib.util
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., object])

PLAIN_SECONDS = 4.0
NOTICE = "Compiling the estimator. This takes about a minute, and happens only once."

_PACKAGE = Path(__file__).parent
_KERNEL = re.compile(rb"^@\w*kernel$", re.MULTILINE)
_IMPORT = re.compile(rb"^from despd_stream\.([\w.]+) import", re.MULTILINE)
_IS_DISABLED = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def kernel(function: Function) -> Function:
    """Mark a function as a kernel: one that is compiled to machine code."""
    return _declare(function)


def long_kernel(function: Function) -> Function:
    """Mark a kernel that releases the GIL. Short kernels keep it, as winning it back would take them longer."""
    return _declare(function, nogil=True)


def lean_kernel(function: Function) -> Function:
    """Mark a kernel that makes no array. It counts no references, which would take longer than its own work."""
    return _declare(function, _nrt=False, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """Mark a kernel whose sums may be reordered into vector instructions.

    Use it sparingly: reordering makes the last bits differ between the process that compiles and those that load.
    """
    return _declare(function, fastmath={"reassoc", "contract"})


def is_compiled() -> bool:
    """Tell whether a fit can start without waiting for the compiler."""
    return _IS_DISABLED or _state.is_complete


def cache_folder() -> Path:
    """Return the folder that holds the machine code of this installation."""
    return _state.folder


def compile_all(show: Callable[[float], None] | None = None) -> None:
    """Compile every kernel into the cache, unless that has been done.

    `show` is called with the share of the work that is done, from 0 to 1. By default, progress goes to standard error.
    """
    with _state.lock:
        if is_compiled():
            return
        _state.is_plain = False
        show = show or _show_on_standard_error
        show(0.0)
        with _counting_kernels(show):
            warm_up_all()
        _state.is_complete = True
        with suppress(OSError):  # With nowhere to keep a cache, the next process starts uncompiled again.
            (_state.folder / "complete").touch()
        show(1.0)


def warm_up_all() -> None:
    """Call the `warm_up` function of every module that has one, which loads or compiles that module's kernels."""
    modules = [importlib.import_module(name) for name in _state.modules_to_warm_up]
    for module in modules:
        module.warm_up()


@contextmanager
def postponed() -> Iterator[None]:
    """Do not start compiling within the block, however long the kernels run as plain Python.

    A replay that is known to be small uses this, because a fit that waited for the compiler would miss its deadline.
    """
    _state.postponements += 1
    try:
        yield
    finally:
        _state.postponements -= 1


class _JitState:
    """Where this installation's cache is, and whether this process still runs its kernels as plain Python."""

    def __init__(self) -> None:
        sources = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
        self.folder = _folder_for(sources)
        self.modules_to_warm_up = [
            ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
            for path, text in sources.items()
            if b"\ndef warm_up(" in text
        ]
        self.kernel_count = sum(len(_KERNEL.findall(text)) for text in sources.values())
        self.is_complete = os.path.exists(self.folder / "complete")
        self.is_plain = not self.is_complete
        self.plain_seconds = 0.0
        self.postponements = 0
        self.lock = threading.RLock()


def _folder_for(sources: dict[Path, bytes]) -> Path:
    """Return the kernels' cache folder, whose name includes a hash of the source that the kernels depend on.

    The hash covers the files with kernels and the files that they import from, directly or not. Numba notices when a
    cached function's own file changes, but not when a function or constant that it uses does.
    """
    files = {_PACKAGE / "numba_internals.py"}
    found = {path for path, text in sources.items() if _KERNEL.search(text)}
    while found:
        files |= found
        names = (name.decode() for path in found for name in _IMPORT.findall(sources[path]))
        found = ({_PACKAGE / f"{name.replace('.', '/')}.py" for name in names} & sources.keys()) - files
    # Reading Numba's version from the name of its folder spares a third of a second for importing it.
    numba = importlib.util.find_spec("numba")
    installed = sorted(Path(numba.origin).parents[1].glob("numba-*")) if numba and numba.origin else []
    digest = hashlib.sha256(f"{sys.version} {installed} {_PACKAGE}".encode())
    for path in sorted(files & sources.keys()):
        digest.update(sources[path])
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "despd-stream")) / f"kernels-{digest.hexdigest()[:16]}"


_state = _JitState()


def _declare(function: Function, **options: Any) -> Function:
    if _IS_DISABLED:
        return function
    return cast(Function, _DeferredKernel(function, options) if _state.is_plain else _compiled(function, options))


def _compiled(function: Callable[..., object], options: dict[str, Any]) -> Any:
    from despd_stream.numba_internals import cached_dispatcher

    return cached_dispatcher(function, options | {"error_model": "numpy"}, _state.folder)


class _Nesting(threading.local):
    """Tells a kernel whether its caller is another plain kernel."""

    is_inside = False


_nesting = _Nesting()


class _DeferredKernel:
    """A kernel that runs as plain Python until this process begins to compile, and as machine code from then on."""

    def __init__(self, function: Callable[..., object], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        self._options = options

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if _nesting.is_inside:
            return self.py_func(*arguments, **keywords)
        if _state.is_plain and _state.plain_seconds > PLAIN_SECONDS and not _state.postponements:
            compile_all()
        if _state.is_plain:
            saved = [(array, array.copy()) for array in _writable_arrays((*arguments, *keywords.values()))]
            try:
                return self._run_plain(arguments, keywords)
            except (ArithmeticError, ValueError):
                # Python raises where machine code gives an infinity or a NaN, which the kernels know how to handle.
                for array, original in saved:
                    array[...] = original
                compile_all()
        return self._dispatcher(*arguments, **keywords)

    def _run_plain(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        began, _nesting.is_inside = time.thread_time(), True
        try:
            with np.errstate(all="ignore"):
                return self.py_func(*arguments, **keywords)
        finally:
            _nesting.is_inside = False
            _state.plain_seconds += time.thread_time() - began

    @functools.cached_property
    def _dispatcher(self) -> Any:
        return _compiled(self.py_func, self._options)

    @property
    def _numba_type_(self) -> Any:
        """The kernel's Numba type, which Numba reads when it compiles another kernel that calls this one."""
        import numba

        return numba.typeof(self._dispatcher)


def _writable_arrays(value: object) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray) and value.flags.writeable:
        yield value
    elif isinstance(value, tuple):
        for each in value:
            yield from _writable_arrays(each)


@contextmanager
def _counting_kernels(show: Callable[[float], None]) -> Iterator[None]:
    """Within the block, show the share of all kernels that Numba has compiled."""
    from numba.core import event

    done = set()

    class KernelCounter(event.Listener):  # type: ignore[misc]
        """Receives Numba's event at the start and the end of each function's compilation."""

        def on_start(self, _: Any) -> None:
            pass

        def on_end(self, ended: Any) -> None:
            function = ended.data["dispatcher"].py_func
            if function.__module__.startswith(_PACKAGE.name) and function not in done:
                done.add(function)
                show(min(len(done) / _state.kernel_count, 0.99))

    with event.install_listener("numba:compile", KernelCounter()):
        yield


def _show_on_standard_error(share: float) -> None:
    if share == 0:
        print(NOTICE, file=sys.stderr, flush=True)
    elif sys.stderr.isatty():
        print(f"\r{share:4.0%} compiled", end="\n" if share == 1 else "", file=sys.stderr, flush=True)
