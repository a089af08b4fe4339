"""Packs: runs of doubles that add and multiply as one value.

The filter's matrices are too small for LLVM's loop vectoriser, whose set-up costs more than
these loops do. LLVM maps a pack to whatever vector registers the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from polyrate.estimators.compiled.lowering.views import CHECKED, WORD, locate

WIDTH = 8  # matrix rows are padded to a multiple of this
WIDE = 32  # sigma points go this many at a time, to share the look-up of each element

intrinsic: Any = extending.intrinsic  # type checkers miss that it hides the first argument


class Pack(types.Type):
    def __init__(self, width: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"Pack{width}")


@register_model(Pack)
class PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, pack.vector)


def _address(context: Any, builder: Any, args: Any, pack: Pack) -> Any:
    matrix, row, column = args[:3]
    entry = locate(context, builder, matrix, [(types.intp, row), (types.intp, column)])[0]
    if CHECKED:
        # Rows are padded to cache lines, so a pack may run on to the end of the line it ends in.
        skew = builder.urem(builder.ptrtoint(entry, WORD), WORD(8 * WIDTH))
        slack = builder.select(cgutils.is_null(builder, skew), WORD(WIDTH), WORD(1))
        last = builder.sub(builder.add(column, WORD(pack.vector.count)), slack)
        locate(context, builder, matrix, [(types.intp, row), (types.intp, last)])
    return builder.bitcast(entry, pack.vector.as_pointer())


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _sources(pack: Pack) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
        """The pack that starts at matrix[row, column]."""

        def code(context: Any, builder: Any, _: Any, args: Any) -> Any:
            address = _address(context, builder, args, pack)
            return builder.load(address, align=8, typ=pack.vector)

        return pack(matrix, types.intp, types.intp), code

    @intrinsic
    def repeat(_: Any, value: Any) -> Any:
        """A pack that holds one value throughout."""

        def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
            return _repeated(builder, args[0], pack.vector)

        return pack(types.float64), code

    return load, repeat


load, repeat = _sources(Pack(WIDTH))
load_wide, repeat_wide = _sources(Pack(WIDE))


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, pack: Pack) -> Any:
    def code(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, args, pack), align=8)
        return context.get_dummy_value()

    return types.void(matrix, types.intp, types.intp, pack), code


@intrinsic
def total(_: Any, pack: Pack) -> Any:
    """The sum of a pack's values."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        index = ir.IntType(32)
        parts = [builder.extract_element(args[0], index(i)) for i in range(pack.vector.count)]
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[i], parts[half + i]) for i in range(half)]
        return parts[0]

    return types.float64(pack), code


def _choice(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, a: Any, b: Pack) -> Any:
        """Of two packs, or of a number and a pack, place by place."""

        def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
            left = _repeated(builder, args[0], b.vector)
            return builder.select(builder.fcmp_ordered(comparison, left, args[1]), left, args[1])

        return b(a, b), code

    return choose


smaller, larger = _choice("<"), _choice(">")


@intrinsic
def with_sign(_: Any, size: Pack, sign: Pack) -> Any:
    """Positive values, negated where `sign` is negative."""

    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        negative = builder.fcmp_ordered("<", args[1], size.vector(None))
        return builder.select(negative, builder.fneg(args[0]), args[0])

    return size(size, sign), code


def _arithmetic(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def typer(_: Any) -> Any:
        return lambda a, b: b if isinstance(b, Pack) and a in (b, types.float64) else None

    @lower_builtin(symbol, Pack, Pack)
    @lower_builtin(symbol, types.float64, Pack)
    def code(_: Any, builder: Any, __: Any, args: Any) -> Any:
        left = _repeated(builder, args[0], args[1].type)
        # "contract" allows fused multiply-adds and nothing else: NaN checks stay intact.
        return getattr(builder, instruction)(left, args[1], flags=("contract",))


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.isub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _arithmetic(_symbol, _instruction)
