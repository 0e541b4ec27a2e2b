"""The instructions for a front's rows, and the compiler, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
import scipy.linalg
from numba.core.compiler import Compiler

from pandapower_mcse.linalg import lean_compiler
from pandapower_mcse.linalg.compiling import subroutine
from pandapower_mcse.linalg.lanes import LANES, add_scaled, exchange, scale_tail, solve_row

SIZE = 2 * LANES


@subroutine
def _back_substitute(x, upper):
    for k in range(SIZE - 1, -1, -1):
        solve_row(x, k * SIZE, upper, k * SIZE + k, SIZE - 1 - k, SIZE, SIZE)


def _solve_and_add(x, upper):
    _back_substitute(x, upper)
    add_scaled(x, LANES, 2.0, upper, SIZE, LANES)
    exchange(x, 0, SIZE, SIZE)
    scale_tail(x, 3.0, upper, 0, 2, LANES)


@pytest.mark.parametrize("compiler", [None, Compiler, lean_compiler.compiler()])
def test_plain_and_compiled_rows_solve_a_triangle(compiler):
    right_sides, upper = np.random.default_rng(0).uniform(1, 2, (2, SIZE, SIZE))
    expected = scipy.linalg.solve_triangular(upper, right_sides)
    np.fill_diagonal(upper, 1 / upper.diagonal())
    expected[0, LANES:] += 2 * upper[1, :LANES]
    expected[:2] = expected[[1, 0]]
    expected[0, :LANES] = np.append(np.zeros(3), 3 * upper[0, 3:LANES])
    run = numba.njit(pipeline_class=compiler)(_solve_and_add) if compiler else _solve_and_add
    run(right_sides.ravel(), upper.ravel())
    np.testing.assert_allclose(right_sides, expected, atol=1e-12)


@pytest.mark.skipif(numba.version_info.short < (0, 61), reason="it has the old pass manager")
def test_the_lean_compiler_is_used_while_numba_has_the_parts(monkeypatch):
    assert lean_compiler.compiler() is not Compiler
    monkeypatch.delattr(numba.core.codegen.CPUCodeLibrary, "_optimize_functions")
    assert lean_compiler.compiler() is Compiler
