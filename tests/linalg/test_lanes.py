"""The instructions for a front's rows, and the compiler, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
import scipy.linalg
from numba.core.compiler import Compiler

from pandapower_mcse.linalg import lean_compiler
from pandapower_mcse.linalg.compiling import subroutine
from pandapower_mcse.linalg.lanes import (
    LANES,
    add_scaled,
    clear_column,
    exchange,
    largest_in,
    prefetch,
    solve_row,
)


@subroutine
def _solve(matrix, x, size):
    """Gaussian elimination without pivoting."""
    for k in range(size):
        top = k * size
        prefetch(matrix, top + size, size)
        inverse = 1 / matrix[top + k]
        clear_column(matrix, top, k, inverse, size - 1 - k, size)
        matrix[top + k] = inverse
        for i in range(k + 1, size):
            add_scaled(x, i * size, -inverse * matrix[i * size + k], x, top, size)
    for k in range(size - 1, -1, -1):
        solve_row(x, k * size, matrix, k * size + k, size - 1 - k, size, size)


def _solve_and_measure(matrix, x, size):
    _solve(matrix, x, size)
    exchange(x, 0, size, size)
    return largest_in(x, size, size)


@pytest.mark.parametrize("compiler", [None, Compiler, lean_compiler.compiler()])
def test_plain_and_compiled_rows_solve_a_system(compiler):
    run = (
        numba.njit(pipeline_class=compiler)(_solve_and_measure) if compiler else _solve_and_measure
    )
    for size in LANES, 5 * LANES, 15 * LANES:  # the last is more than the registers hold
        right_sides, matrix = np.random.default_rng(size).normal(size=(2, size, size))
        matrix = np.where(matrix > -0.5, matrix, 0) + size * np.eye(size)
        expected = scipy.linalg.solve(matrix, right_sides)
        expected[:2] = expected[[1, 0]]
        largest = run(matrix.ravel(), right_sides.ravel(), size)
        np.testing.assert_allclose(right_sides, expected, atol=1e-12)
        assert largest == pytest.approx(np.abs(expected[1]).max())


@pytest.mark.skipif(numba.version_info.short < (0, 61), reason="it has the old pass manager")
def test_the_lean_compiler_is_used_while_numba_has_the_parts(monkeypatch):
    assert lean_compiler.compiler() is not Compiler
    monkeypatch.delattr(numba.core.codegen.CPUCodeLibrary, "_optimize_functions")
    assert lean_compiler.compiler() is Compiler
