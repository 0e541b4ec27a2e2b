"""Operations on the rows of a front, four numbers at a time.

Those rows are too short for the compiler's own vector loops, which first check for overlap and
then finish one by one. So rows are padded to whole `LANES`, and this says the instructions.
Each function has its plain form too, which runs where nothing is compiled. Arrays are flat and
contiguous, and `count` is a multiple of `LANES`.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from .arrays import Floats

LANES = 4
WHOLE = -LANES  # `n & WHOLE` rounds down to whole lanes, and `(n + LANES - 1) & WHOLE` up
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(types.intp.bitwidth)


def add_scaled(target: Floats, to: int, factor: float, source: Floats, at: int, count: int) -> None:
    """Adds a multiple of one row to another."""
    target[to : to + count] += factor * source[at : at + count]


def exchange(x: Floats, first: int, second: int, count: int) -> None:
    """Swaps two rows."""
    kept = x[first : first + count].copy()
    x[first : first + count] = x[second : second + count]
    x[second : second + count] = kept


def scale_tail(target: Floats, factor: float, source: Floats, at: int, k: int, count: int) -> None:
    """Fills `target` with a multiple of one row, and with zeros up to and in column k."""
    target[:count] = np.where(np.arange(count) > k, factor * source[at : at + count], 0)


def solve_row(
    x: Floats, to: int, upper: Floats, at: int, below: int, stride: int, count: int
) -> None:
    """One step of back substitution for `count` right sides, whose rows in `x` are `stride` apart.

    `upper` has the pivot's inverse `at` this place, and then an entry for each row `below`.
    """
    for j in range(below, 0, -1):
        add_scaled(x, to, -upper[at + j], x, to + j * stride, count)
    x[to : to + count] *= upper[at]


class _Code:
    """Writes the instructions of one call."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def blocks(self, count: Any) -> Any:
        """A loop over whole lanes."""
        return cgutils.for_range_slice(self.builder, _INDEX(0), count, _INDEX(LANES))

    def lanes(self, array: Any, *offsets: Any) -> Any:
        """A pointer to the lanes that begin at the sum of these offsets."""
        for offset in offsets:
            array = self.builder.gep(array, [offset])
        return self.builder.bitcast(array, _VECTOR.as_pointer())

    def load(self, pointer: Any) -> Any:
        return self.builder.load(pointer, align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, pointer, align=8)

    def in_all_lanes(self, scalar: Any) -> Any:
        vector = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        for lane in range(LANES):
            vector = self.builder.insert_element(vector, scalar, _INDEX(lane))
        return vector

    def times(self, scalar: Any, pointer: Any) -> Any:
        """The product of a number and those lanes."""
        return self.builder.fmul(self.in_all_lanes(scalar), self.load(pointer))


def _instructions_of(plain: Callable[..., None]) -> Callable[[Callable[..., None]], None]:
    """Compiled calls of `plain` become what the decorated function writes.

    That gets a `_Code` and the call's arguments, with a pointer in the place of each array.
    """

    def register(write: Callable[..., None]) -> None:
        @type_callable(plain)
        def _type(_: Any) -> Any:
            return wraps(plain)(lambda *_: types.none)

        @lower_builtin(plain, types.VarArg(types.Any))
        def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def argument(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                is_index = isinstance(kind, types.Integer)
                return context.cast(builder, value, kind, types.intp if is_index else types.float64)

            write(_Code(builder), *map(argument, signature.args, values))
            return context.get_dummy_value()

    return register


@_instructions_of(add_scaled)
def _add_scaled(
    code: _Code, target: Any, to: Any, factor: Any, source: Any, at: Any, count: Any
) -> None:
    with code.blocks(count) as (offset, _):
        written = code.lanes(target, to, offset)
        product = code.times(factor, code.lanes(source, at, offset))
        code.store(code.builder.fadd(code.load(written), product), written)


@_instructions_of(exchange)
def _exchange(code: _Code, x: Any, first: Any, second: Any, count: Any) -> None:
    with code.blocks(count) as (offset, _):
        upper = code.lanes(x, first, offset)
        lower = code.lanes(x, second, offset)
        kept = code.load(upper)
        code.store(code.load(lower), upper)
        code.store(kept, lower)


@_instructions_of(scale_tail)
def _scale_tail(
    code: _Code, target: Any, factor: Any, source: Any, at: Any, k: Any, count: Any
) -> None:
    builder = code.builder
    lane = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    with code.blocks(count) as (offset, _):
        is_behind = builder.icmp_signed(">", lane, code.in_all_lanes(builder.sub(k, offset)))
        product = code.times(factor, code.lanes(source, at, offset))
        tail = builder.select(is_behind, product, ir.Constant(_VECTOR, None))
        code.store(tail, code.lanes(target, offset))


@_instructions_of(solve_row)
def _solve_row(
    code: _Code, x: Any, to: Any, upper: Any, at: Any, below: Any, stride: Any, count: Any
) -> None:
    """The sum stays in a register. The nearest row comes last, since it was written last."""
    builder = code.builder
    entries = builder.gep(upper, [at])
    total = cgutils.alloca_once(builder, _VECTOR)
    with code.blocks(count) as (offset, _):
        written = code.lanes(x, to, offset)
        code.store(code.load(written), total)
        with cgutils.for_range(builder, below) as loop:
            j = builder.sub(below, loop.index)
            row = code.lanes(x, to, offset, builder.mul(j, stride))
            product = code.times(code.load(builder.gep(entries, [j])), row)
            code.store(builder.fsub(code.load(total), product), total)
        code.store(code.times(code.load(entries), total), written)
