"""The decorators that compile kernels, with as little of a newcomer's time as can be."""

import functools
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.compiler import Compiler
from numba.core.types.misc import unliteral

from polyrate.estimators.compiled.lowering.views import CHECKED, Reference

F = TypeVar("F", bound=Callable[..., Any])
# Kernels allocate nothing, so they can do without reference counts, which cost as much as a step.
OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}
_COMPILED = Path(__file__).parents[1]
_FILES = [*sorted(_COMPILED.rglob("*.py")), _COMPILED.parent / "gating.py"]
SOURCE = hashlib.sha256(b"".join(file.read_bytes() for file in _FILES) + bytes(CHECKED))


class _Once(Compiler):
    """Optimises an entry and its kernels together, and makes their machine code once.

    numba would do both for each kernel, and again for every caller on the way up.
    """

    def compile_extra(self, function: Any) -> Any:
        target = self.state.targetctx
        library = target.codegen().create_library(function.__qualname__)
        # These are numba's own business. Should they go, it compiles in its usual way.
        private = "_optimize_final_module", "_finalize_final_module", "_final_module"
        if all(hasattr(library, name) for name in private) and hasattr(library.codegen, "_tm"):
            self.state.library = library
            if self.state.flags.no_cpython_wrapper:
                library._optimize_final_module = lambda: None
                library._finalize_final_module = lambda: setattr(library, "_finalized", True)
                # An executable serves only as a key, but has to be a built-in function.
                self.state.targetctx = target.subtarget(get_executable=lambda *_: object().__dir__)
            else:
                library._optimize_final_module = lambda: _optimise(library)
                library.enable_object_caching()
        return super().compile_extra(function)


def _optimise(library: Any) -> None:
    for function in library._final_module.functions:
        if function.linkage == llvm.Linkage.linkonce_odr:
            function.linkage = llvm.Linkage.internal
    # The loops are short and in packs already, so unrolling them costs more than it saves.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
    passes = llvm.create_pass_builder(library.codegen._tm, tuning)
    passes.getModulePassManager().run(library._final_module, passes)


def kernel(function: F, inline: bool = False) -> F:
    """Compiled, and called only by other kernels."""
    options: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "forceinline": inline}
    compiled: Any = numba.njit(pipeline_class=_Once, **options)(function)
    # Otherwise each constant that it is called with would have it compiled anew.
    typed = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: typed([*map(unliteral, args)], kws)
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A kernel so short that a call would cost more than its work."""
    return kernel(function, inline=True)


def entry(function: F) -> F:
    """Compiled, cached on disk, and called from Python with arrays and named tuples.

    An argument that is passed again and again may be given as its `Reference`, which is quicker.
    """
    # numba's cache watches only the entry's own file. The name makes it watch all the kernels.
    function.__qualname__ += "_" + SOURCE.hexdigest()[:12]
    compiled = numba.njit(pipeline_class=_Once, nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError):  # neither this folder nor the user's cache can be written
        compiled.enable_caching()

    @functools.wraps(compiled, updated=())
    def call(*args: Any) -> Any:
        return compiled(*(x if isinstance(x, Reference) else Reference(x) for x in args))

    return cast(F, call)
