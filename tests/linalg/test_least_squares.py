"""Against dense algebra."""

import numpy as np
import pytest
from support import meshed_fit


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("way", ["mixed", "all augmented", "SuperLU"])
def test_solutions_and_variances_are_those_of_the_dense_system(loops, way):
    fit = meshed_fit(loops)
    system = fit.model.system(all_augmented=way == "all augmented")
    target = fit.load(system, fit.linear, fit.variance) + 1e-3
    if way == "SuperLU":
        assert system._pivot_across_fronts()
    used, width = system.variance < np.inf, system.width
    rows = system.rows.matrix(width).toarray()[used]
    inverse = np.linalg.inv(
        np.block([[np.zeros((width, width)), rows.T], [rows, -np.diag(system.variance[used])]])
    )
    np.testing.assert_allclose(
        system.solve(target)[0], inverse[:width, width:] @ target[used], 1e-5, 1e-8
    )
    flows = fit.linear.jacobian.take(np.arange(fit.equations.height)[fit.equations.readings])
    dense = flows.matrix(width).toarray()
    expected = np.diag(dense @ inverse[:width, :width] @ dense.T)
    np.testing.assert_allclose(system.variances(flows), expected, 1e-4, 1e-10)


def test_the_inverse_may_be_asked_for_in_pieces():
    fit = meshed_fit(3)
    rows = np.arange(fit.equations.height)
    whole, pieces = (fit.model.system().twin() for _ in range(2))
    for system in whole, pieces:
        fit.load(system, fit.linear, fit.variance)
    one_by_one = [pieces.multiplier_variances(rows[[row]])[0] for row in rows]
    np.testing.assert_array_equal(one_by_one, whole.multiplier_variances(rows))


def test_the_factors_do_not_depend_on_the_pivots_before_them():
    fit = meshed_fit(3)
    fresh, used = (fit.model.system().twin() for _ in range(2))
    last_rows = np.repeat(used._fronts.owned - 1, np.diff(used._fronts.start))
    used._factors.pivots[:] = last_rows
    solutions = [
        system.solve(fit.load(system, fit.linear, fit.variance)).x for system in (fresh, used)
    ]
    np.testing.assert_array_equal(*solutions)


def test_variances_follow_a_new_factorisation():
    fit = meshed_fit(3)
    rows = np.arange(fit.equations.height)
    fresh, used = (fit.model.system().twin() for _ in range(2))
    fit.load(used, fit.linear, 9 * fit.variance)
    before = used.multiplier_variances(rows)
    for system in fresh, used:
        fit.load(system, fit.linear, fit.variance)
    np.testing.assert_array_equal(used.multiplier_variances(rows), fresh.multiplier_variances(rows))
    assert not np.allclose(before, fresh.multiplier_variances(rows))


def test_refinement_rests_while_the_variances_stay_near_ones_that_needed_none():
    fit = meshed_fit(3)
    system = fit.model.system(all_augmented=True)
    target = fit.load(system, fit.linear, fit.variance)
    assert system._needs_refinement
    system.solve(target, is_typical=True)
    fit.load(system, fit.linear, fit.variance / 10)
    assert not system._needs_refinement
    fit.load(system, fit.linear, fit.variance / 1e6)
    assert system._needs_refinement


@pytest.mark.parametrize("rows", ["set_points", "readings"])
def test_reweighting_gives_the_factors_of_a_new_factorisation(rows):
    fit = meshed_fit(3)
    variance = fit.variance.copy()
    variance[getattr(fit.equations, rows)] = 1e-4
    fresh, used = (fit.model.system().twin() for _ in range(2))
    target = fit.load(fresh, fit.linear, variance) + 1e-3
    fit.load(used, fit.linear, fit.variance)
    before = used.solve(target).x
    used.reweight(fresh.variance)
    np.testing.assert_array_equal(used.solve(target).x, fresh.solve(target).x)
    assert not np.allclose(before, fresh.solve(target).x)


def test_a_pull_moves_the_solution_as_in_the_dense_system():
    fit = meshed_fit(3)
    system = fit.model.system(all_augmented=True)  # which refines its solutions
    target = fit.load(system, fit.linear, fit.variance)
    pull = np.random.default_rng(0).normal(size=system.width)
    used, width = system.variance < np.inf, system.width
    rows = system.rows.matrix(width).toarray()[used]
    matrix = np.block([[np.zeros((width, width)), rows.T], [rows, -np.diag(system.variance[used])]])
    expected = np.linalg.solve(matrix, np.append(pull, target[used]))[:width]
    np.testing.assert_allclose(system.solve(target, pull=pull).x, expected, 1e-5, 1e-8)
