"""The six algorithms and their solvers, against each other and against the literal cone."""

import importlib.util
import signal
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from support import feeder, solved, sparse_case, table

from pandapower_mcse import EstimationWarning, InputError, estimate_mc, simulation
from pandapower_mcse.completion import backends
from pandapower_mcse.completion.blocks import choose_blocks
from pandapower_mcse.completion.reweighting import Reweighting
from pandapower_mcse.estimation.completing import complete
from pandapower_mcse.estimation.options import Options

PAPER = {"prior": None, "refine": False}
FORMS = [{}, PAPER]
far_off = pytest.mark.filterwarnings("ignore:voltages are up to")


def paper_case(true, seed=0, fad=0.32):
    return simulation.operator_view(true, simulation.readings_by_fad(true, fad, seed=seed))


def mape(net, true):
    return 100 * (net.res_bus_est.vm_pu / true.res_bus.vm_pu - 1).abs().mean()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("loss", [None, "l1", "l2"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_native_blocks_and_full_cone_reach_one_optimum(k, loss, form):
    net = paper_case(feeder(10), fad=0.45)
    options = {"k": k, "lam": 0.2, **form}
    if loss:
        options |= {"loss": loss, "omega": {"l1": 30, "l2": 1e4}[loss]}
    native = estimate_mc(net, **options)
    blocks = estimate_mc(net, solver="CLARABEL", **options)
    full = estimate_mc(net, "pfpcmc", cone="full", solver="CLARABEL", **options)
    assert (native.solver, blocks.solver) == ("native", "CLARABEL")
    assert blocks.objective == pytest.approx(native.objective, rel=1e-4)
    assert full.objective == pytest.approx(native.objective, rel=1e-4)


@far_off
@pytest.mark.parametrize(
    "options",
    [{}, {"k": 2, "loss": "l1"}, {"k": 3, "loss": "l2", **PAPER}, {"lam": 10, "omega": 1, **PAPER}],
)
def test_native_and_clarabel_agree_on_141_buses(options):
    net = paper_case(solved("case141"))
    native, conic = estimate_mc(net, **options), estimate_mc(net, solver="clarabel", **options)
    assert conic.objective == pytest.approx(native.objective, rel=1e-4)
    np.testing.assert_allclose(conic.X.vm_pu, native.X.vm_pu, atol=2e-3)


@far_off
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("algorithm", ["mc", "mcse", "pcmc"])
def test_the_small_form_equals_the_literal_cone(algorithm, form):
    net = paper_case(feeder(10), fad=0.45)
    small, full = (estimate_mc(net, algorithm, cone=cone, **form) for cone in ("exact", "full"))
    assert small and full
    assert full.objective == pytest.approx(small.objective, rel=1e-4)


@far_off
def test_mc_is_nuclear_norm_completion_of_m():
    net = paper_case(feeder(10), fad=0.45)
    result = estimate_mc(net, "mc", zero_injection=None, **PAPER)
    x, known = cp.Variable(result.M.shape), result.mask.values
    reference = cp.Problem(cp.Minimize(2 * cp.normNuc(x)), [x[known] == result.M.values[known]])
    assert result.objective == pytest.approx(reference.solve("CLARABEL"), rel=1e-5)
    np.testing.assert_allclose(result.X.values[known], result.M.values[known], atol=1e-6)


def test_the_objectives_are_the_papers():
    net = paper_case(feeder(10))
    for algorithm, options in ("pfpcmc", {"lam": 0.05}), ("mcse", {"delta": 4.0}):
        result = estimate_mc(net, algorithm, **options, **PAPER)
        nuclear = np.linalg.norm(result.X, "nuc")
        misfit = np.linalg.norm(result.residuals.residual / net.measurement.std_dev)
        expected = misfit + 0.05 * nuclear**2 if algorithm == "pfpcmc" else 2 * nuclear
        assert result.objective == pytest.approx(expected, rel=1e-5)
    assert misfit == pytest.approx(4.0, rel=1e-4)


@pytest.mark.parametrize(
    "algorithm, options, most",
    [
        ("pfpcmc-s1", {}, 0.3),
        ("pfpcmc-s1", PAPER, 0.56),
        ("pfpcmc-s1", {"d": 5, "n_d": 700, **PAPER}, 0.56),
        ("pfpcmc-s2", {"node_limit": 3}, 0.42),
        ("mcse", {}, 0.3),
        ("mcse", PAPER, 1.07),
    ],
)
def test_at_least_as_accurate_as_the_paper_on_141_buses(algorithm, options, most):
    true = solved("case141")
    net = paper_case(true, seed=1)
    result = estimate_mc(net, algorithm, **options)
    assert result.fad == pytest.approx(0.32)
    assert mape(net, true) < most


def test_the_papers_lam_collapses_raw_voltages_and_says_so():
    net = paper_case(solved("case141"))
    with pytest.warns(EstimationWarning, match="lam is too large"):
        estimate_mc(net, lam=10, omega=1, **PAPER)


def test_models_without_a_power_flow_say_what_they_cannot_use():
    net = sparse_case(feeder(10), share=0.6)[0]
    with pytest.warns(EstimationWarning, match="no power flow, .* rows 1, 2"):
        assert list(estimate_mc(net, "pcmc").residuals.used[:4]) == [True, False, False, True]


@pytest.mark.parametrize("d", range(2, 10))
def test_blocks_cover_every_row_before_any_gets_a_second(d):
    everything = choose_blocks(11, 5, d, None)
    assert everything.size == d and everything.uncovered == 0 and everything.exact == (d > 5)
    assert len({(*r, *c) for r, c in zip(everything.rows, everything.columns)}) == len(
        everything.rows
    )
    first_round = -(-11 // everything.rows.shape[1])
    assert set(choose_blocks(11, 5, d, first_round).rows.ravel()) == set(range(11))


def test_more_and_larger_blocks_tighten_the_relaxation():
    net, options = paper_case(feeder(10)), {"lam": 0.1, "solver": "CLARABEL", **PAPER}
    with pytest.warns(EstimationWarning, match="leave 27 of the 9 x 5 entries unconstrained"):
        loose = estimate_mc(net, d=3, n_d=9, **options).objective
    values = [estimate_mc(net, d=d, **options).objective for d in (2, 3, 5, 6, 8)]
    assert loose < values[1] and (np.diff(values) > -1e-5).all() and values[0] < 0.9 * values[3]
    assert values[3:] == pytest.approx([estimate_mc(net, lam=0.1, **PAPER).objective] * 2, rel=1e-5)


def test_a_cone_too_large_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(cp, "Variable")
    with pytest.raises(InputError, match="GiB in CLARABEL.*small blocks are exact"):
        estimate_mc(
            paper_case(solved("case533mt")), "mcse", cone="full", solver="CLARABEL", **PAPER
        )


def test_scs_solves_it_too():
    net = paper_case(feeder(10))
    assert estimate_mc(net, solver="SCS").objective == pytest.approx(
        estimate_mc(net).objective, 1e-4
    )


@pytest.mark.skipif(not backends._mosek_problem(), reason="MOSEK has a licence here")
def test_mosek_without_a_licence():
    net = paper_case(feeder(10))
    assert estimate_mc(net, "mcse").solver == "CLARABEL"
    cause = "no valid licence" if importlib.util.find_spec("mosek") else "not installed"
    with pytest.raises(InputError, match=f"{cause}.*mosek.com"):
        estimate_mc(net, solver="MOSEK")


@pytest.mark.parametrize(
    "solver, settings", [("SCS", {"max_iters": 20}), ("CLARABEL", {"max_iter": 3})]
)
def test_an_unfinished_solve_is_not_optimal(solver, settings, monkeypatch):
    monkeypatch.setattr(backends, "_attempts", lambda *_: [settings])
    net = paper_case(feeder(10))
    with pytest.warns(EstimationWarning, match=solver):
        result = estimate_mc(net, solver=solver)
    assert not result and result.status == "inaccurate" and net.res_bus_est.empty


@pytest.mark.parametrize(
    "options, status",
    [
        ({"delta": 1e-3}, "infeasible"),
        ({"time_limit": 1e-6, "cone": "full", **PAPER}, "time_limit"),
    ],
)
def test_a_solve_without_a_solution_says_why(options, status):
    with pytest.warns(EstimationWarning, match=status):
        assert estimate_mc(paper_case(feeder(40), fad=0.6), "mcse", **options).status == status


@pytest.mark.parametrize("error, steps", [(0.0, 0), (1e-5, 1)])
@pytest.mark.parametrize("share", [0.3, None])
def test_the_mean_is_kept_only_if_it_is_optimal(error, steps, share, monkeypatch):
    """One voltage alone gives deviations of rank 1, whose weak direction is centred."""
    net, calls, minimise = sparse_case()[0], [], Reweighting.minimise
    if share is None:
        net.measurement = table([("v", "bus", 80, 0.94, 0.002, None)])
    reference = estimate_mc(net, solver="CLARABEL")
    fit = replace(reference._snapshot.fit)
    fit.state = fit.state.copy()
    fit.state[fit.equations.injection_columns[3]] += error
    monkeypatch.setattr(Reweighting, "minimise", lambda *given: calls.append(1) or minimise(*given))
    done = complete(fit, Options(), None)
    assert min(len(calls), 1) == steps
    assert done.objective == pytest.approx(reference.objective, 1e-5 + 100 * error)
    np.testing.assert_allclose(done.estimate.magnitude[1:], reference.X.vm_pu, atol=2e-5)


@pytest.mark.slow
def test_scs_converges_with_an_ammeter():
    net = solved("create_cigre_network_mv")
    net.measurement = table(
        [("v", "bus", 0, 1.03, 0.002, None), ("i", "line", 0, 0.11, 0.002, "from")]
    )
    native = estimate_mc(net).X.vm_pu
    np.testing.assert_allclose(estimate_mc(net, solver="SCS").X.vm_pu, native, atol=2e-3)


def test_ctrl_c_that_scs_has_caught_is_passed_on(monkeypatch):
    import scs

    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": -5}})
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        estimate_mc(paper_case(feeder(10)), solver="SCS")
    signal.signal(signal.SIGINT, before)
