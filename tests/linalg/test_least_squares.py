"""Against dense algebra."""

import pickle

import numpy as np
import pytest
from support import meshed_fit


@pytest.mark.parametrize("loops", [0, 3])
@pytest.mark.parametrize("way", ["mixed", "all augmented", "SuperLU"])
def test_solutions_and_variances_are_those_of_the_dense_system(loops, way):
    fit = meshed_fit(loops)
    system, target = fit.model.factorise(fit.problem(fit.variance), way == "all augmented")
    target += 1e-3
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
    whole, pieces = (fit.model.factorise(fit.problem(fit.variance)).system for _ in range(2))
    one_by_one = [pieces.multiplier_variances(rows[[row]])[0] for row in rows]
    np.testing.assert_array_equal(one_by_one, whole.multiplier_variances(rows))


def test_a_system_that_has_turned_to_superlu_can_be_pickled():
    fit = meshed_fit(3)
    system, target = fit.model.factorise(fit.problem(fit.variance))
    assert system._pivot_across_fronts()
    stored = pickle.loads(pickle.dumps(system))
    np.testing.assert_allclose(
        stored.solve(target + 1e-3).x, system.solve(target + 1e-3).x, 1e-5, 1e-8
    )
