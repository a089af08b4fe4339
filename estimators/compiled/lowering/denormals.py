"""Numbers below 1e-308 count as zero while a kernel runs.

A structure at rest with no process noise decays to them and stays there, and some x86 processors
take a hundred times as long over each.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from polyrate.estimators.compiled.lowering.packs import intrinsic

X86 = platform.machine().lower() in ("x86_64", "amd64")
FLUSH = 0x8040  # in the control register MXCSR: results and operands


@intrinsic
def flush_denormals(_: Any, flags: Any) -> Any:
    """Turn flushing on with FLUSH. Returns what turns it back."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        if not X86:
            return args[0]
        word, slot = ir.IntType(32), cgutils.alloca_once(builder, ir.IntType(32))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}mxcsr")
            for name in ("st", "ld")
        )
        address = builder.bitcast(slot, cgutils.voidptr_t)
        builder.call(read, [address])
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, word(~FLUSH)), args[0]), slot)
        builder.call(write, [address])
        return builder.and_(before, word(FLUSH))

    return types.int32(types.int32), code
