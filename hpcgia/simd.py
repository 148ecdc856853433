"""SIMD vectors of eight doubles or sixteen singles in Numba kernels, with +, -, * and / lane by lane.

The inner loops of the solver and of JtJ are too short for the compiler to vectorize by itself, and it keeps
no sums in registers across them. LLVM maps these values to whatever registers the processor has. Offsets
count real numbers from the start of a contiguous array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from hpcgia.arrays import Real
from hpcgia.compiled import intrinsic, kernel

LANES, SINGLE_LANES = 8, 16  # the widest registers, those of AVX-512
_VECTORS = {
    types.float64: ir.VectorType(ir.DoubleType(), LANES),
    types.float32: ir.VectorType(ir.FloatType(), SINGLE_LANES),
}


class _VectorType(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(name=f"Vector({number})")
        self.number = number


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTORS[numba_type.number])


def _real(number: Any) -> Any:
    """The type in which vectors hold this type of number, or its parts."""
    return types.float32 if number in (types.float32, types.complex64) else types.float64


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    data = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0]).data
    numbers = builder.bitcast(data, pointee.element.as_pointer())
    return builder.bitcast(builder.gep(numbers, [arguments[1]]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


@intrinsic
def broadcast(typing: Any, number: Any) -> Any:
    vector = _VECTORS[real := _real(number)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector, None), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * vector.count)

    return _VectorType(real)(real), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    real = _real(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, _VECTORS[real])
        return builder.load(address, align=real.bitwidth // 8)

    return _VectorType(real)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=value.number.bitwidth // 8)

    return types.void(array, types.intp, _VectorType(_real(array.dtype))), generate


@intrinsic
def store_sums(typing: Any, array: Any, offset: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Store the sums over the lanes of a, b, c and d as four numbers."""
    vector, count = _VectorType(real := _real(array.dtype)), _VECTORS[real].count

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def add_pairs(first: Any, second: Any, order: list[int], step: int) -> Any:
            partners = _shuffle(builder, first, second, [lane + step for lane in order])
            return builder.fadd(_shuffle(builder, first, second, order), partners)

        order = [lane + other for lane in range(0, count, 2) for other in (0, count)]
        pairs = [add_pairs(arguments[at], arguments[at + 1], order, 1) for at in (2, 4)]
        order = [lane + other for lane in range(0, count, 4) for other in (0, 1, count, count + 1)]
        totals = add_pairs(pairs[0], pairs[1], order, 2)
        while (half := totals.type.count // 2) >= 4:
            totals = add_pairs(totals, totals, list(range(half)), half)
        address = _address(context, builder, signature, arguments, totals.type)
        builder.store(totals, address, align=real.bitwidth // 8)

    return types.void(array, types.intp, vector, vector, vector, vector), generate


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, left), generate

    def implement(left: Any, right: Any) -> Any:
        def lane_by_lane(left: Any, right: Any) -> Any:
            return apply(left, right)

        return lane_by_lane if left == right and isinstance(left, _VectorType) else None

    for symbol in operators:
        overload(symbol)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)


@kernel
def aligned(size: int) -> Real:
    """Room for `size` doubles that starts on a cache line, so that no load straddles two."""
    room = np.empty(size + LANES)
    start = -np.int64(room.ctypes.data // 8) % LANES
    return room[start : start + size]
