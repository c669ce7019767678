"""Two short cuts through Numba, which reach into its inner parts and so are taken only on the versions tested.

Numba turns every function into machine code with a wrapper for Python, and then does so again within each caller. And
before it loads anything from its cache, it imports all that a compilation might need.
"""

from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, codegen, compiler, registry
from numba.core.runtime import rtsys


class _Part(codegen.JITCodeLibrary):  # type: ignore[misc]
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


class _PartCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., object]) -> Any:
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: object, context: object) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class Kernel(registry.CPUDispatcher):  # type: ignore[misc]
    """Called from Python it is an ordinary cached function. Other kernels see a twin that is only a part."""

    @cached_property
    def _part(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return registry.CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_PartCompiler)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._part)

    def enable_caching(self) -> None:
        self._cache = _Cache(self.py_func)
