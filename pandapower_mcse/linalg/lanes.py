"""Operations on the rows of a front, four numbers at a time.

Those rows are too short for the compiler's own vector loops, which first check for overlap and
then finish one by one. So rows are padded to whole `LANES`, and this says the instructions.
Each function has its plain form too, which runs where nothing is compiled. Arrays are flat and
contiguous, and `count` is a multiple of `LANES`.
"""

from typing import Any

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

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, kind if kind == types.float64 else types.intp)
            for kind, value in zip(signature.args, values)
        ]

    def blocks(self, count: Any) -> Any:
        """A loop over whole lanes."""
        return cgutils.for_range_slice(self._builder, _INDEX(0), count, _INDEX(LANES))

    def lanes(self, array: Any, start: Any, offset: Any) -> Any:
        """A pointer to the lanes that begin so far behind `start`."""
        first = self._builder.gep(array, [self._builder.add(start, offset)])
        return self._builder.bitcast(first, _VECTOR.as_pointer())

    def times(self, scalar: Any, pointer: Any) -> Any:
        """The product of a number and those lanes."""
        factors = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            factors = self._builder.insert_element(factors, scalar, _INDEX(lane))
        return self._builder.fmul(factors, self._builder.load(pointer, align=8))


@type_callable(add_scaled)
def _type_of_add_scaled(_: Any) -> Any:
    return lambda target, to, factor, source, at, count: types.none


@lower_builtin(add_scaled, types.VarArg(types.Any))
def _add_scaled(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    code = _Code(context, builder, signature, values)
    target, to, factor, source, at, count = code.arguments
    with code.blocks(count) as (offset, _):
        written = code.lanes(target, to, offset)
        product = code.times(factor, code.lanes(source, at, offset))
        builder.store(builder.fadd(builder.load(written, align=8), product), written, align=8)
    return context.get_dummy_value()


@type_callable(solve_row)
def _type_of_solve_row(_: Any) -> Any:
    return lambda x, to, upper, at, below, stride, count: types.none


@lower_builtin(solve_row, types.VarArg(types.Any))
def _solve_row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The sum stays in a register. The nearest row comes last, since it was written last."""
    code = _Code(context, builder, signature, values)
    x, to, upper, at, below, stride, count = code.arguments
    entries = builder.gep(upper, [at])
    total = cgutils.alloca_once(builder, _VECTOR)
    with code.blocks(count) as (offset, _):
        written = code.lanes(x, to, offset)
        builder.store(builder.load(written, align=8), total)
        with cgutils.for_range(builder, below) as loop:
            j = builder.sub(below, loop.index)
            row = code.lanes(x, builder.add(to, offset), builder.mul(j, stride))
            product = code.times(builder.load(builder.gep(entries, [j])), row)
            builder.store(builder.fsub(builder.load(total), product), total)
        builder.store(code.times(builder.load(entries), total), written, align=8)
    return context.get_dummy_value()
