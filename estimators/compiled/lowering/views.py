"""How kernels see arrays and named tuples: as light views, and by reference.

numba would copy every field of a tuple into each call, and test each index for being negative.
That costs a small structure half of its step, and most of the time to compile. So in a kernel,
indices count from the start only, and slices have no step.
"""

import functools
import operator
from typing import Any, cast

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

CHECKED = bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]
WORD = cgutils.intp_t


class View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"{dtype}_{ndim}d")


class Bundle(types.Type):
    """A named tuple. Each field has a type, and an offset in the words that describe it."""

    def __init__(self, fields: tuple[tuple[str, Any, int], ...]) -> None:
        self.fields = {name: (kind, offset) for name, kind, offset in fields}
        super().__init__(name="_".join(f"{name}_{kind}" for name, kind, _ in fields))


class Reference:
    """An array or named tuple on its way to a kernel. The caller keeps the arrays alive."""

    def __init__(self, value: Any) -> None:
        self._numba_type_, words = _described(value)
        self.words = np.array(words, np.int64)
        self.address = self.words.ctypes.data


_view_type = functools.cache(lambda dtype, ndim: View(numba.from_dtype(dtype), ndim))
_bundle_type = functools.cache(Bundle)


def _described(value: Any) -> tuple[Any, list[int]]:
    if isinstance(value, np.ndarray):
        strides = [stride // value.itemsize for stride in value.strides]
        if strides[-1] != 1 and value.shape[-1] > 1 and value.size:
            raise ValueError("A kernel needs arrays whose rows are contiguous.")
        return _view_type(value.dtype, value.ndim), [value.ctypes.data, *value.shape, *strides]
    if isinstance(value, float):
        return types.float64, [int(np.float64(value).view(np.int64))]
    if not isinstance(value, tuple):
        return types.int64, [operator.index(value)]
    fields, words = [], list[int]()
    for name, field in zip(value._fields, value, strict=True):  # type: ignore[attr-defined]
        kind, more = _described(field)
        fields.append((name, kind, len(words)))
        words += more
    return _bundle_type(tuple(fields)), words


@register_model(View)
class ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: View) -> None:
        sizes = types.UniTuple(types.intp, view.ndim)
        members = [("data", types.CPointer(view.dtype)), ("shape", sizes), ("strides", sizes)]
        super().__init__(manager, view, members)


register_model(Bundle)(models.OpaqueModel)


def _parts(builder: Any, view: Any) -> tuple[Any, list[Any], list[Any]]:
    data, shape, strides = cgutils.unpack_tuple(builder, view, 3)
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def _joined(builder: Any, data: Any, *sizes: list[Any]) -> Any:
    return cgutils.pack_struct(builder, [data, *(cgutils.pack_array(builder, s) for s in sizes)])


def _read(context: Any, builder: Any, kind: Any, words: Any, offset: int) -> Any:
    def place(i: int) -> Any:
        return builder.gep(words, [WORD(8 * (offset + i))])

    def word(i: int, held: Any = WORD) -> Any:
        value = builder.load(builder.bitcast(place(i), held.as_pointer()))
        # No kernel writes to a description, so these loads may be moved out of loops.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, Bundle):
        return place(0)
    if not isinstance(kind, View):
        return word(0, context.get_value_type(kind))
    sizes = [word(i) for i in range(1, 2 * kind.ndim)] + [WORD(1)]
    data = word(0, context.get_data_type(kind.dtype).as_pointer())
    return _joined(builder, data, sizes[: kind.ndim], sizes[kind.ndim :])


@unbox(View)
@unbox(Bundle)
def _unbox(kind: Any, reference: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(reference, "address")
    words = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(_read(c.context, c.builder, kind, words, 0))


@infer_getattr
class BundleFields(AttributeTemplate):
    key = Bundle

    def generic_resolve(self, bundle: Bundle, name: str) -> Any:  # type: ignore[override]
        return bundle.fields[name][0]


@lower_getattr_generic(Bundle)
def _field(context: Any, builder: Any, bundle: Bundle, words: Any, name: str) -> Any:
    kind, offset = bundle.fields[name]
    return _read(context, builder, kind, words, offset)


@infer_getattr
class ViewAttributes(AttributeTemplate):
    key = View

    def generic_resolve(self, view: View, name: str) -> Any:  # type: ignore[override]
        return {"shape": types.UniTuple(types.intp, view.ndim), "T": view}.get(name)


@lower_getattr_generic(View)
def _attribute(_: Any, builder: Any, __: View, view: Any, name: str) -> Any:
    data, shape, strides = _parts(builder, view)
    if name == "T":
        return _joined(builder, data, shape[::-1], strides[::-1])
    return cgutils.pack_array(builder, shape)


def _indexed(view: Any, index: Any) -> Any:
    if not isinstance(view, View):
        return None
    kinds: Any = index if isinstance(index, types.BaseTuple) else [index]
    ndim = view.ndim - sum(isinstance(kind, types.Integer) for kind in kinds)
    return View(view.dtype, ndim) if ndim else view.dtype


type_callable(len)(lambda _: lambda view: types.intp if isinstance(view, View) else None)
type_callable(operator.getitem)(lambda _: _indexed)
type_callable(operator.setitem)(
    lambda _: lambda view, index, _: _indexed(view, index) and types.none
)


def locate(context: Any, builder: Any, view: Any, index: list[tuple[Any, Any]]) -> Any:
    """The address, shape and strides of view[index], given each index's type and value."""
    data, shape, strides = _parts(builder, view)
    for axis, (kind, value) in reversed(list(enumerate(index))):
        size, stride = shape[axis], strides[axis]
        if isinstance(kind, types.SliceType):
            start, stop = cgutils.unpack_tuple(builder, value, 2)
            stop = builder.select(builder.icmp_signed("<", stop, size), stop, size)
            shape[axis] = builder.sub(stop, start)
            size = builder.add(stop, WORD(1))
        else:
            start = context.cast(builder, value, kind, types.intp)
            del shape[axis], strides[axis]
        if CHECKED:
            cgutils.do_boundscheck(context, builder, start, size)
        data = builder.gep(data, [builder.mul(start, stride)])
    return data, shape, strides


def _subscript(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[1]
    index = [(kind, args[1])]
    if isinstance(kind, types.BaseTuple):
        kinds = cast(Any, kind).types
        index = list(zip(kinds, cgutils.unpack_tuple(builder, args[1], len(kinds)), strict=True))
    return locate(context, builder, args[0], index)


@lower_builtin(len, View)
def _length(_: Any, builder: Any, __: Any, args: Any) -> Any:
    return builder.extract_value(args[0], [1, 0])


@lower_builtin(operator.getitem, View, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data, shape, strides = _subscript(context, builder, signature, args)
    if shape:
        return _joined(builder, data, shape, strides)
    return context.unpack_value(builder, signature.return_type, data)


@lower_builtin(operator.setitem, View, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    view, _, given = signature.args
    data, shape, _ = _subscript(context, builder, signature, args)
    if shape:
        raise TypeError("A kernel assigns to one entry at a time.")
    context.pack_value(builder, view.dtype, context.cast(builder, args[2], given, view.dtype), data)
    return context.get_dummy_value()
