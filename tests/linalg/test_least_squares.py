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
