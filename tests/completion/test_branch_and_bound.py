import io
import signal
import sys
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import tqdm
from support import feeder, sparse_case

from pandapower_mcse import EstimationWarning, estimate_mc
from pandapower_mcse.completion import angle_search, backends, branch_and_bound, conic
from pandapower_mcse.completion.problem import matrix_rows

S2 = partial(estimate_mc, algorithm="pfpcmc-s2", refine=False, lam=3.0, solver="CLARABEL")


@pytest.fixture
def net():
    return sparse_case(feeder(7), seed=2, share=0.6)[0]


def _rank_one_optimum(problem):
    """Z has two columns, so rank 1 is one angle: scan it, with a convex problem for each."""
    x, across = cp.Variable(len(problem.start)), cp.Parameter(2)
    rows, exact = problem.rows.matrix(x.size), problem.variance == 0
    z = (
        cp.reshape(matrix_rows(problem.matrix).matrix(x.size) @ x, (-1, 2), "C")
        + problem.matrix.offset
    )
    residual = rows @ x - problem.target
    cost = cp.norm(cp.multiply(problem.weight, residual)) + problem.objective.lam * cp.sum_squares(
        z
    )
    program = cp.Problem(cp.Minimize(cost), [residual[exact] == 0, z @ across == 0])

    def at(angle):
        across.value = np.array([np.cos(angle), np.sin(angle)])
        return program.solve("CLARABEL")

    best = min(np.linspace(0, np.pi, 90), key=at)
    return scipy.optimize.minimize_scalar(at, bounds=(best - 0.04, best + 0.04)).fun


@pytest.mark.parametrize("cone, gap", [("exact", 1e-3), ("full", 0.03)])
@pytest.mark.slow
def test_the_bound_rises_never_passes_the_optimum_and_closes_the_gap(net, cone, gap, monkeypatch):
    problems, solve = [], branch_and_bound.solve
    monkeypatch.setattr(
        branch_and_bound, "solve", lambda p, *rest: problems.append(p.problem) or solve(p, *rest)
    )
    result = S2(net, gap=gap, cone=cone, time_limit=300)
    optimum, bounds = _rank_one_optimum(problems[0]), result.bounds
    assert result.status == "optimal" and result.gap <= gap and result.nodes == len(bounds)
    assert bounds.lower.iloc[0] == pytest.approx(
        estimate_mc(net, refine=False, lam=3.0).objective, 1e-4
    )
    assert bounds.lower.is_monotonic_increasing and bounds.upper.is_monotonic_decreasing
    assert bounds.lower.iloc[-1] > 1.01 * bounds.lower.iloc[0]
    assert bounds.lower.max() <= optimum * (1 + 1e-5)
    assert result.objective == pytest.approx(optimum, rel=gap)


@pytest.mark.parametrize("seed, lam", [(2, 3.0), (3, None), (4, 0.1), (5, 30.0)])
def test_the_search_by_angle_against_a_scan_of_all_angles(seed, lam, monkeypatch):
    problems, solve = [], angle_search.solve
    monkeypatch.setattr(
        angle_search, "solve", lambda p, **rest: problems.append(p) or solve(p, **rest)
    )
    net = sparse_case(feeder(8, seed, loops=seed % 2), seed=seed, share=0.6)[0]
    result = estimate_mc(net, "pfpcmc-s2", refine=False, lam=lam, gap=1e-4)
    optimum = _rank_one_optimum(problems[0])
    assert (result.status, result.solver) == ("optimal", "native") and result.gap <= 1e-4
    assert result.bounds.lower.is_monotonic_increasing and result.bounds.lower.max() <= optimum * (
        1 + 1e-6
    )
    assert result.objective == pytest.approx(optimum, rel=2e-4)


def test_it_closes_its_gap_on_the_papers_feeder():
    net, true = sparse_case()
    result = estimate_mc(net, "pfpcmc-s2", node_limit=500)
    assert result.status == "optimal" and result.gap <= 0.01
    assert (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs().max() < 0.005


def test_a_raw_matrix_of_rank_one_is_flat_and_says_so(net):
    with pytest.warns(EstimationWarning, match="rank 1.*k=3"):
        result = estimate_mc(net, "pfpcmc-s2", prior=None, refine=False, node_limit=2)
    assert "too flat" in result.message and np.ptp(net.res_bus_est.p_mw[1:]) < 1e-3


@pytest.mark.filterwarnings("ignore:voltages are up to")
@pytest.mark.parametrize("k", [1, 2])
def test_the_completed_raw_matrix_has_rank_k(net, k):
    result = S2(net, k=k, prior=None, lam=0.01, omega=100, node_limit=8)
    singular = np.linalg.svd(result.X, compute_uv=False)
    assert singular[k] < 1e-5 * singular[0] and result.bounds.lower.iloc[-1] <= result.objective


@pytest.mark.parametrize("limit", [{"node_limit": 2}, {"time_limit": 1e-6}])
def test_a_limit_leaves_the_best_estimate_so_far(net, limit):
    result = S2(net, gap=0, **limit)
    assert result and [result.status] == list(limit) and result.nodes <= 2 and result.gap > 0
    assert net.res_bus_est.vm_pu.between(0.9, 1.1).all()


def _after_three_solves(monkeypatch, then):
    calls, run = [], backends.run
    monkeypatch.setattr(
        conic.backends, "run", lambda *a: then() if calls.append(1) or len(calls) > 3 else run(*a)
    )


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_leaves_the_best_estimate_so_far(net, presses, monkeypatch):
    def interrupt():
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        return "failed", "interrupted"

    _after_three_solves(monkeypatch, interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = S2(net, gap=0)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert result and (result.status, result.nodes) == ("interrupted", 5 - presses)


def test_a_node_whose_solve_stalls_keeps_its_bound(net, monkeypatch):
    _after_three_solves(monkeypatch, lambda: ("failed", "numerical error"))
    result = S2(net, gap=1e-3)
    assert result.status == "stalled" and result.gap > 1e-3


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(net, terminal, monkeypatch):
    stream, bar = io.StringIO(), tqdm.tqdm
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(tqdm, "tqdm", lambda **given: bar(**given | {"delay": 0}))
    S2(net, node_limit=2)
    assert ("branch and bound" in stream.getvalue()) == terminal
