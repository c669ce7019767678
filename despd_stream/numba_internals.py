"""Every use of Numba's private parts. `tests/test_jit.py` fails if they change, and the version has an upper bound.

There are two shortcuts, taken only on the versions where they were tested:

- Numba turns every function into machine code with a wrapper for Python, and then does so again within each caller.
  Here a kernel that other kernels call is only linked into them, which shortens the compilation by a third.
- Before Numba loads anything from its cache, it imports all that a compilation might need. Here it does not.
"""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, codegen, compiler, registry
from numba.core.runtime import rtsys

SHORTCUTS_TESTED_ON = {(0, 68)}


def cached_dispatcher(function: Callable[..., object], options: dict[str, Any], folder: Path) -> Any:
    """Return a callable that compiles the function at its first call, or loads its machine code from the folder."""
    options = options | {"no_cfunc_wrapper": True}
    if numba.version_info.short in SHORTCUTS_TESTED_ON:
        dispatcher = _LinkingDispatcher(function, targetoptions=options | {"nopython": True})
    else:
        dispatcher = numba.njit(**options)(function)
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # There is nowhere to write a cache, so every process compiles.
        pass
    finally:
        config.CACHE_DIR = usual
    return dispatcher


class _LinkOnlyLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a caller, which will optimise it and generate the machine code."""

    def _optimize_functions(self, module: Any) -> None:
        defined = [function for function in module.functions if not function.is_declaration]
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(SimpleNamespace(functions=defined))

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _LinkOnlyCompiler(compiler.Compiler):  # type: ignore[misc]
    """Compiles a function into a `_LinkOnlyLibrary`."""

    def compile_extra(self, function: Callable[..., object]) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """Loads machine code without importing the compiler's registries first."""

    def load_overload(self, signature: object, context: object) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _LinkingDispatcher(registry.CPUDispatcher):  # type: ignore[misc]
    """Called from Python it is an ordinary cached function. Other kernels see a twin that is only linked into them."""

    @cached_property
    def _link_only(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return registry.CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_LinkOnlyCompiler)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._link_only)

    def enable_caching(self) -> None:
        self._cache = _QuickCache(self.py_func)
