"""Calling a function by its address, so that one compiled filter serves every user's model."""

from typing import Any

from llvmlite import ir
from numba import types

from polyrate.estimators.compiled.lowering.packs import intrinsic


@intrinsic
def call(_: Any, address: Any, given: Any, out: Any) -> Any:
    """Of C's `int64 f(double *given, double *out)`, with two vectors."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        pointers = [builder.extract_value(vector, 0) for vector in args[1:]]
        kind = ir.FunctionType(ir.IntType(64), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.int64(types.int64, given, out), code
