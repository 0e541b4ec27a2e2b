"""Adds a multiple of one row to another, four numbers at a time.

The rows of a front are too short for the compiler's own vector loops, which first check for overlap
and then finish one by one. So rows are padded to whole `LANES`, and this says the instructions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from .arrays import Floats

LANES = 4
WHOLE = -LANES  # `n & WHOLE` rounds down to whole lanes, and `(n + LANES - 1) & WHOLE` up


def add_scaled(target: Floats, to: int, factor: float, source: Floats, at: int, count: int) -> None:
    """For flat, contiguous arrays. `count` is a multiple of `LANES`."""
    target[to : to + count] += factor * source[at : at + count]


@intrinsic
def _in_lanes(_: Any, target: Any, to: Any, factor: Any, source: Any, at: Any, count: Any) -> Any:
    signature = types.void(target, types.intp, types.float64, source, types.intp, types.intp)
    vector = ir.VectorType(ir.DoubleType(), LANES)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        target_array, target_start, scalar, source_array, source_start, length = values

        def lanes_of(kind: Any, array: Any, start: Any, offset: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            first = builder.gep(data, [builder.add(start, offset)])
            return builder.bitcast(first, vector.as_pointer())

        factors = ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, scalar, ir.IntType(32)(lane))
        index = length.type
        with cgutils.for_range_slice(builder, index(0), length, index(LANES)) as (offset, _):
            written = lanes_of(target, target_array, target_start, offset)
            read = lanes_of(source, source_array, source_start, offset)
            product = builder.fmul(factors, builder.load(read, align=8))
            builder.store(builder.fadd(builder.load(written, align=8), product), written, align=8)

    return signature, generate


@overload(add_scaled, jit_options={"_nrt": False})
def _compiled(target: Any, to: Any, factor: Any, source: Any, at: Any, count: Any) -> Any:
    def call(target: Any, to: Any, factor: Any, source: Any, at: Any, count: Any) -> None:
        _in_lanes(target, to, factor, source, at, count)  # type: ignore[call-arg]

    return call
