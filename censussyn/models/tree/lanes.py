"""Eight single-precision floats as one value in compiled code: vector instructions that numba won't find by itself.

Each operation rounds as its scalar form does, so a result is the same on any processor.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
Compiler: TypeAlias = Any
"""Numba's contexts, types and signatures, which have no annotations."""


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Compiler, kind: Compiler) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def zeros(shape: tuple[int, ...]) -> np.ndarray:
    """A table that starts on a cache line. NumPy's start where half of all lanes would straddle two."""
    memory = np.zeros(math.prod(shape) + 2 * LANES, np.float32)
    skipped = -memory.ctypes.data // memory.itemsize % (2 * LANES)
    return memory[skipped : skipped - 2 * LANES].reshape(shape)


def _lane(number: int) -> ir.Constant:
    return ir.Constant(ir.IntType(32), number)


def _address(context: Compiler, builder: ir.IRBuilder, signature: Compiler, arguments: Sequence[ir.Value]) -> ir.Value:
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    place = builder.add(builder.mul(arguments[1], builder.extract_value(table.shape, 1)), arguments[2])
    return builder.bitcast(builder.gep(table.data, [place]), _VECTOR.as_pointer())


def _is_table(kind: Compiler) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float32, 2, "C")


def _load(typing: Compiler, table: Compiler, row: Compiler, column: Compiler) -> Compiler:
    def generate(context: Compiler, builder: ir.IRBuilder, signature: Compiler, given: list[ir.Value]) -> ir.Value:
        return builder.load(_address(context, builder, signature, given), align=4, typ=_VECTOR)

    return (_LANES(table, types.int64, types.int64), generate) if _is_table(table) else None


def _storing(adds: bool) -> Compiler:
    def generate(context: Compiler, builder: ir.IRBuilder, signature: Compiler, given: list[ir.Value]) -> ir.Value:
        address = _address(context, builder, signature, given)
        value = builder.fadd(builder.load(address, align=4, typ=_VECTOR), given[3]) if adds else given[3]
        builder.store(value, address, align=4)
        return context.get_dummy_value()

    def typed(typing: Compiler, table: Compiler, row: Compiler, column: Compiler, value: Compiler) -> Compiler:
        return (types.none(table, types.int64, types.int64, _LANES), generate) if _is_table(table) else None

    return intrinsic(typed)


def _all_of(typing: Compiler, number: Compiler) -> Compiler:
    def generate(context: Compiler, builder: ir.IRBuilder, signature: Compiler, given: list[ir.Value]) -> ir.Value:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, given[0], _lane(lane))
        return vector

    return _LANES(types.float32), generate


def _total(typing: Compiler, value: Compiler) -> Compiler:
    def generate(context: Compiler, builder: ir.IRBuilder, signature: Compiler, given: list[ir.Value]) -> ir.Value:
        parts = [builder.extract_element(given[0], _lane(lane)) for lane in range(LANES)]
        while (half := len(parts) // 2) > 0:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float32(_LANES), generate


def _lane_by_lane(operation: Callable[[ir.IRBuilder, ir.Value, ir.Value], ir.Value]) -> Compiler:
    def typed(typing: Compiler, first: Compiler, second: Compiler) -> Compiler:
        return _LANES(_LANES, _LANES), lambda context, builder, signature, given: operation(builder, *given)

    return intrinsic(typed)


load: Compiler = intrinsic(_load)
"""`load(table, row, column)`: eight neighbours in a row of a contiguous float32 table."""
store, add_to = _storing(adds=False), _storing(adds=True)
all_of: Compiler = intrinsic(_all_of)
total: Compiler = intrinsic(_total)
plus = _lane_by_lane(lambda builder, a, b: builder.fadd(a, b))
times = _lane_by_lane(lambda builder, a, b: builder.fmul(a, b))
larger = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
