"""Short vectors of floats for kernels, so that one pass serves several parameter values at once.

An array of lanes is flat, and its element `i` is the floats from `i * width` on. The `width` is
passed as a tuple of that length, which makes it a constant when a kernel is compiled. LLVM does not
vectorise such short loops unasked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

Width = tuple[int, ...]

NARROW: Width = (0,)
WIDE: Width = (0,) * 8


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, count: int) -> None:
        self.count, self.vector = count, ir.VectorType(ir.DoubleType(), count)
        super().__init__(name=f"Lanes({count})")


def _model(manager: Any, lanes: _Lanes) -> Any:
    return models.PrimitiveModel(manager, lanes, lanes.vector)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(lanes.count))])


def _load(_: Any, array: Any, index: Any, width: Any) -> Any:
    lanes = _Lanes(width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        return builder.load(builder.bitcast(pointer, lanes.vector.as_pointer()), align=8)

    return lanes(array, index, width), generate


def _store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, lanes)
        builder.store(arguments[2], builder.bitcast(pointer, lanes.vector.as_pointer()), align=8)

    return types.void(array, index, lanes), generate


def _splat(_: Any, value: Any, width: Any) -> Any:
    lanes = _Lanes(width.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(lanes.vector, ir.Undefined)
        for i in range(lanes.count):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(i))
        return vector

    return lanes(types.float64, width), generate


def _larger(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return a(a, b), generate


def _any_below(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(a.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), generate


def _entry(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments, _Lanes(1))
        return context.cast(builder, builder.load(pointer), array.dtype, types.intp)

    return types.intp(array, index), generate


def _define(operation: Any, instruction: str) -> None:
    """Give lanes an arithmetic operator, which acts on each float."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, arguments: getattr(builder, instruction)(*arguments)

    apply = intrinsic(typed)
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, _Lanes) else None)


register_model(_Lanes)(_model)
load, store, splat, larger, any_below = map(intrinsic, (_load, _store, _splat, _larger, _any_below))
entry = intrinsic(_entry)  # of contiguous integers, without Numba's test for a negative index
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
