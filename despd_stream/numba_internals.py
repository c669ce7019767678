"""Every use of Numba's private parts. `tests/test_jit.py` fails if they change, and the version has an upper bound.

There are four shortcuts, taken only on the versions where they were tested:

- Numba turns every function into machine code with a wrapper for Python, and then does so again within each caller.
  Here a kernel that other kernels call is only linked into them, which shortens the compilation by a third.
- Before Numba loads anything from its cache, it imports all that a compilation might need. Here it does not.
- For each array or named tuple that a kernel returns, Numba calls Python to look up its class. Here each class is
  looked up once.
- Numba counts a reference to every array among a function's arguments, with two atomic operations for each. The caller
  already keeps those arrays alive, so here they are not counted.
"""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from numba.core import caching, cgutils, codegen, compiler, compiler_lock, ir, lowering, pythonapi, registry
from numba.core.compiler_machinery import register_pass
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

SHORTCUTS_TESTED_ON = {(0, 68)}


def cached_dispatcher(function: Callable[..., object], options: dict[str, Any], folder: Path) -> Any:
    """Return a callable that compiles the function at its first call, or loads its machine code from the folder."""
    options = options | {"no_cfunc_wrapper": True}
    if numba.version_info.short in SHORTCUTS_TESTED_ON:
        dispatcher = _LinkingDispatcher(function, targetoptions=options | {"nopython": True}, pipeline_class=_Compiler)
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


class _BorrowingLower(lowering.Lower):  # type: ignore[misc]
    """Generates code that holds no reference of its own to an argument, or to a member of a tuple that is one."""

    def init(self) -> None:
        super().init()
        self._borrowed: set[str] = set()
        self._is_borrowing = False
        assignments = [each for block in self.blocks.values() for each in block.find_insts(ir.Assign)]
        counts = Counter(each.target.name for each in assignments)
        for each in assignments:
            if counts[each.target.name] == 1 and self._is_held_by_caller(each.value):
                self._borrowed.add(each.target.name)

    def _is_held_by_caller(self, value: Any) -> bool:
        if isinstance(value, ir.Expr) and value.op in ("getattr", "static_getitem", "exhaust_iter"):
            whole = value.value.name
            return whole in self._borrowed and isinstance(self.typeof(whole), numba.types.BaseTuple)
        return isinstance(value, ir.Arg) or (isinstance(value, ir.Var) and value.name in self._borrowed)

    def lower_inst(self, inst: Any) -> None:
        name = inst.target.name if isinstance(inst, ir.Assign) else inst.value if isinstance(inst, ir.Del) else None
        self._is_borrowing = name in self._borrowed
        super().lower_inst(inst)
        if self._is_borrowing and isinstance(inst, ir.Assign):
            # The reference is given back as soon as it is taken, and Numba then removes the pair.
            super().decref(self.typeof(name), self.loadvar(name))
        self._is_borrowing = False

    def decref(self, kind: Any, value: Any) -> None:
        if not self._is_borrowing:
            super().decref(kind, value)


@register_pass(mutates_CFG=True, analysis_only=False)
class _BorrowingLowering(NativeLowering):  # type: ignore[misc]
    """The compiler's pass that runs `_BorrowingLower`."""

    _name = "despd_borrowing_lowering"
    lowering_class = _BorrowingLower


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    """Numba's compiler, with `_BorrowingLowering` in place of its own pass."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_BorrowingLowering if run is NativeLowering else run, text) for run, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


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


class _LinkOnlyCompiler(_Compiler):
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


_unserialize = pythonapi.PythonAPI.unserialize


def _unserialize_once(api: Any, pickled: Any) -> Any:
    """Generate code that unpickles a constant the first time it runs, and from then on reuses the object."""
    builder = api.builder
    if not isinstance(pickled, cgutils.ir.GlobalVariable):  # An exception is pickled as it is raised.
        return _unserialize(api, pickled)
    known = cgutils.add_global_variable(builder.module, api.pyobj, "unpickled")
    known.linkage, known.initializer = "internal", api.get_null_object()
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(known))):
        builder.store(_unserialize(api, pickled), known)
    found = builder.load(known)
    api.incref(found)
    return found


class _LinkingDispatcher(registry.CPUDispatcher):  # type: ignore[misc]
    """Called from Python it is an ordinary cached function. Other kernels see a twin that is only linked into them."""

    @cached_property
    def _link_only(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return registry.CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_LinkOnlyCompiler)

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._link_only)

    def compile(self, signature: object) -> Any:
        # The lock keeps the change from reaching code that another thread compiles.
        with compiler_lock.global_compiler_lock:
            usual, pythonapi.PythonAPI.unserialize = pythonapi.PythonAPI.unserialize, _unserialize_once
            try:
                return super().compile(signature)
            finally:
                pythonapi.PythonAPI.unserialize = usual

    def enable_caching(self) -> None:
        self._cache = _QuickCache(self.py_func)
