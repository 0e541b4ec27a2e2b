"""Operations on the rows of a front, four numbers at a time.

Those rows are too short for the compiler's own vector loops, which first check for overlap and
then finish one by one. So rows are padded to whole `LANES`, and this says the instructions.
Each function has its plain form too, which runs where nothing is compiled. Arrays are flat and
contiguous, and `count` is a multiple of `LANES`.
"""

from collections.abc import Callable, Iterator
from functools import reduce, wraps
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
_ZEROS = ir.Constant(_VECTOR, None)
_CACHE_LINE = 8  # numbers
_HELD = 6  # vectors that are held in registers at once
_INDEX = ir.IntType(types.intp.bitwidth)


def add_scaled(target: Floats, to: int, factor: float, source: Floats, at: int, count: int) -> None:
    """Adds a multiple of one row to another."""
    target[to : to + count] += factor * source[at : at + count]


def exchange(x: Floats, first: int, second: int, count: int) -> None:
    """Swaps two rows."""
    kept = x[first : first + count].copy()
    x[first : first + count] = x[second : second + count]
    x[second : second + count] = kept


def largest_in(x: Floats, at: int, count: int) -> float:
    """The largest magnitude in a row."""
    return np.abs(x[at : at + count]).max(initial=0)


def clear_column(x: Floats, at: int, k: int, inverse: float, below: int, stride: int) -> None:
    """One step of Gaussian elimination, with the pivot in column k of the row `at` this place.

    It changes the rows `below` that one, which are `stride` apart, behind column k.
    """
    rows = x[at : at + (below + 1) * stride].reshape(-1, stride)
    rows[1:, k + 1 :] -= np.outer(rows[1:, k], inverse * rows[0, k + 1 :])


def prefetch(x: Floats, at: int, count: int) -> None:
    """Begins to load these numbers into the cache. They may lie outside the array."""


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

    def unrolled(self, start: Any, stop: Any) -> Iterator[list[Any]]:
        """The same loop, over up to `_HELD` vectors at a time. It yields their offsets.

        The caller's body is written once for each number of them, and so has no inner loop.
        """
        builder = self.builder
        step = _INDEX(_HELD * LANES)
        with cgutils.for_range_slice(builder, start, stop, step) as (offset, _):
            end = builder.append_basic_block()
            bodies = [builder.append_basic_block() for _ in range(_HELD)]
            choice = builder.switch(builder.sub(stop, offset), bodies[-1])
            for vectors, body in enumerate(bodies, 1):
                choice.add_case(_INDEX(vectors * LANES), body)
                builder.position_at_end(body)
                yield [builder.add(offset, _INDEX(i * LANES)) for i in range(vectors)]
                builder.branch(end)
            builder.position_at_end(end)

    def moved(self, array: Any, *offsets: Any) -> Any:
        """A pointer to the number at the sum of these offsets."""
        for offset in offsets:
            array = self.builder.gep(array, [offset])
        return array

    def lanes(self, array: Any, *offsets: Any) -> Any:
        """A pointer to the lanes that begin there."""
        return self.builder.bitcast(self.moved(array, *offsets), _VECTOR.as_pointer())

    def load(self, pointer: Any) -> Any:
        return self.builder.load(pointer, align=8)

    def store(self, value: Any, pointer: Any) -> None:
        self.builder.store(value, pointer, align=8)

    def variable(self, value: Any) -> Any:
        """A pointer to a vector that begins with this value, and will be kept in a register."""
        pointer = cgutils.alloca_once(self.builder, _VECTOR)
        self.store(value, pointer)
        return pointer

    def in_all_lanes(self, scalar: Any) -> Any:
        vector = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        vector = self.builder.insert_element(vector, scalar, _INDEX(0))
        from_first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        return self.builder.shuffle_vector(vector, vector, from_first)

    def add_product(self, pointer: Any, first: Any, second: Any) -> None:
        """Adds the product of two vectors to those lanes, in one instruction where there is one."""
        product = self.builder.fmul(first, second, flags=["contract"])
        self.store(self.builder.fadd(self.load(pointer), product, flags=["contract"]), pointer)


def _instructions_of(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    """Compiled calls of `plain` become what the decorated function writes.

    That gets a `_Code` and the call's arguments, with a pointer in the place of each array.
    """
    result = types.float64 if plain.__annotations__["return"] is float else types.none

    def register(write: Callable[..., Any]) -> None:
        @type_callable(plain)
        def _type(_: Any) -> Any:
            return wraps(plain)(lambda *_: result)

        @lower_builtin(plain, types.VarArg(types.Any))
        def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def argument(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return context.make_array(kind)(context, builder, value).data
                is_index = isinstance(kind, types.Integer)
                return context.cast(builder, value, kind, types.intp if is_index else types.float64)

            written = write(_Code(builder), *map(argument, signature.args, values))
            return context.get_dummy_value() if written is None else written

    return register


@_instructions_of(add_scaled)
def _add_scaled(
    code: _Code, target: Any, to: Any, factor: Any, source: Any, at: Any, count: Any
) -> None:
    with code.blocks(count) as (offset, _):
        added = code.load(code.lanes(source, at, offset))
        code.add_product(code.lanes(target, to, offset), code.in_all_lanes(factor), added)


@_instructions_of(exchange)
def _exchange(code: _Code, x: Any, first: Any, second: Any, count: Any) -> None:
    with code.blocks(count) as (offset, _):
        upper = code.lanes(x, first, offset)
        lower = code.lanes(x, second, offset)
        kept = code.load(upper)
        code.store(code.load(lower), upper)
        code.store(kept, lower)


@_instructions_of(largest_in)
def _largest_in(code: _Code, x: Any, at: Any, count: Any) -> Any:
    builder = code.builder

    def larger(first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    largest = code.variable(_ZEROS)
    with code.blocks(count) as (offset, _):
        vector = code.load(code.lanes(x, at, offset))
        code.store(larger(larger(vector, builder.fneg(vector)), code.load(largest)), largest)
    by_lane = code.load(largest)
    return reduce(larger, [builder.extract_element(by_lane, _INDEX(i)) for i in range(LANES)])


@_instructions_of(clear_column)
def _clear_column(
    code: _Code, x: Any, at: Any, k: Any, inverse: Any, below: Any, stride: Any
) -> None:
    """The pivot's row stays in registers, with zeros up to and in column k."""
    builder = code.builder
    top = code.moved(x, at)
    lane = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    scale = code.in_all_lanes(builder.fneg(inverse))
    for offsets in code.unrolled(builder.and_(k, _INDEX(WHOLE)), stride):
        tail = [builder.fmul(scale, code.load(code.lanes(top, offset))) for offset in offsets]
        is_behind = builder.icmp_signed(">", lane, code.in_all_lanes(builder.sub(k, offsets[0])))
        tail[0] = builder.select(is_behind, tail[0], _ZEROS)
        with cgutils.for_range(builder, below) as loop:
            row = code.moved(top, stride, builder.mul(loop.index, stride))
            entry = code.load(code.moved(row, k))
            with builder.if_then(builder.fcmp_unordered("!=", entry, entry.type(0))):
                factor = code.in_all_lanes(entry)
                for offset, vector in zip(offsets, tail):
                    code.add_product(code.lanes(row, offset), factor, vector)


@_instructions_of(prefetch)
def _prefetch(code: _Code, x: Any, at: Any, count: Any) -> None:
    builder = code.builder
    flag = ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    options = [flag(0), flag(3), flag(1)]  # to be read, into the nearest cache, as data
    with cgutils.for_range_slice(builder, _INDEX(0), count, _INDEX(_CACHE_LINE)) as (offset, _):
        address = builder.bitcast(code.moved(x, at, offset), cgutils.voidptr_t)
        builder.call(hint, [address, *options])


@_instructions_of(solve_row)
def _solve_row(
    code: _Code, x: Any, to: Any, upper: Any, at: Any, below: Any, stride: Any, count: Any
) -> None:
    """The sums stay in registers. The nearest row comes last, since it was written last."""
    builder = code.builder
    top = code.moved(x, to)
    entries = code.moved(upper, at)
    for offsets in code.unrolled(_INDEX(0), count):
        totals = [code.variable(code.load(code.lanes(top, offset))) for offset in offsets]
        with cgutils.for_range(builder, below) as loop:
            j = builder.sub(below, loop.index)
            row = code.moved(top, builder.mul(j, stride))
            factor = code.in_all_lanes(builder.fneg(code.load(code.moved(entries, j))))
            for offset, total in zip(offsets, totals):
                code.add_product(total, factor, code.load(code.lanes(row, offset)))
        inverse = code.in_all_lanes(code.load(entries))
        for offset, total in zip(offsets, totals):
            code.store(builder.fmul(inverse, code.load(total)), code.lanes(top, offset))
