"""Against a dense solve."""

import numpy as np
import pytest
import scipy.sparse
from support import exact_readings, feeder, solved

from pandapower_mcse import estimate_mc


@pytest.mark.parametrize("name", ["feeder", "loops", "mv_oberrhein"])
def test_no_current_leaves_any_node_but_the_slacks(name):
    net = solved(name) if name == "mv_oberrhein" else feeder(30, loops=3 * (name == "loops"))
    net.measurement = exact_readings(net)[:1]
    grid = estimate_mc(net)._snapshot.fit.equations.grid
    _, indptr, node, admittance = grid.terminals
    matrix = scipy.sparse.csr_array((admittance, node, indptr))[: grid.size].toarray()
    matrix[grid.slack.node], known = (
        np.eye(grid.size)[grid.slack.node],
        np.zeros(grid.size, complex),
    )
    known[grid.slack.node] = grid.slack.magnitude * np.exp(1j * grid.slack_angle)
    np.testing.assert_allclose(grid.no_load, np.linalg.solve(matrix, known), atol=1e-9)
    assert grid.has_loops == (name == "loops")
