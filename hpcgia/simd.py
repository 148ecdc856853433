"""SIMD vectors of eight doubles in Numba kernels, with +, -, * and / lane by lane.

The inner loops of the solver and of JtJ are too short for the compiler to vectorize by itself, and it keeps
no sums in registers across them. LLVM maps these values to whatever registers the processor has. Offsets
count doubles from the start of a contiguous array, and are not checked.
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

LANES = 8  # the widest registers, those of AVX-512
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    data = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0]).data
    doubles = builder.bitcast(data, ir.DoubleType().as_pointer())
    return builder.bitcast(builder.gep(doubles, [arguments[1]]), pointee.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    )


@intrinsic
def broadcast(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _vector(types.float64), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, _VECTOR), align=8)

    return _vector(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _VECTOR), align=8)

    return types.void(array, types.intp, _vector), generate


@intrinsic
def store_sums(typing: Any, array: Any, offset: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Store the sums over the lanes of a, b, c and d as four doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def add_pairs(first: Any, second: Any, order: list[int], step: int) -> Any:
            partners = _shuffle(builder, first, second, [lane + step for lane in order])
            return builder.fadd(_shuffle(builder, first, second, order), partners)

        pairs = [add_pairs(arguments[at], arguments[at + 1], [0, 8, 2, 10, 4, 12, 6, 14], 1) for at in (2, 4)]
        halves = add_pairs(pairs[0], pairs[1], [0, 1, 8, 9, 4, 5, 12, 13], 2)
        totals = add_pairs(halves, halves, [0, 1, 2, 3], 4)
        builder.store(totals, _address(context, builder, signature, arguments, totals.type), align=8)

    return types.void(array, types.intp, _vector, _vector, _vector, _vector), generate


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _vector(_vector, _vector), generate

    def implement(left: Any, right: Any) -> Any:
        def lane_by_lane(left: Any, right: Any) -> Any:
            return apply(left, right)

        return lane_by_lane if left == right == _vector else None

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
