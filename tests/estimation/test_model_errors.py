"""Lines and transformers that are off their records, against pandapower's power flow of them."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import (
    at,
    chain,
    exact,
    exact_readings,
    feeder,
    recording,
    solve,
    solve_3ph,
    solved,
    street,
    substation,
    table,
    with_rows,
)

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.estimation.linear_solvers import SparseLU, Sweeps
from pandapower_mcse.grid.model_errors import LINE, RATIO, TRANSFORMER
from pandapower_mcse.grid.state import state_of


def _stations(count=12, parallel=False):
    """An 11 kV cable with a transformer and a load at each of its buses."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, count + 1, 11.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, buses[:-1], buses[1:], 0.4, 0.2, 0.1, 300.0, 0.3)
    for bus in buses[1:]:
        low = pp.create_bus(net, 0.4)
        for _ in range(1 + parallel):
            pp.create_transformer_from_parameters(net, bus, low, 0.5, 11, 0.4, 1, 5, 0.5, 0.2)
        pp.create_load(net, low, 0.15, 0.05)
    return net


def _built(rated, length=1.0, vk=1.0, ratio=1.0):
    true = copy.deepcopy(rated)
    true.line["length_km"] *= length
    true.line["c_nf_per_km"] /= length
    true.trafo[["vk_percent", "vkr_percent"]] *= vk
    true.trafo["vn_hv_kv"] /= ratio
    return true


def _powers(true):
    return at(true, true.load.bus, p=1e-4, q=1e-4)


@pytest.mark.parametrize("kind", [LINE, TRANSFORMER, RATIO])
def test_the_power_flow_of_a_changed_net_meets_the_balances_with_that_error(kind):
    rated, error = _stations(3), 0.02 if kind == RATIO else 0.2
    true = solve(_built(rated, *(1 + error * (np.arange(3) == kind))))
    equations = mcse.estimate_mc(with_rows(rated, at(true, [0], v=0.01)))._snapshot.fit.equations
    voltage = true.res_bus.vm_pu * np.exp(1j * np.radians(true.res_bus.va_degree))
    state = state_of(voltage.to_numpy(), equations.width - 2 * len(voltage))
    drawn = true.res_bus[["p_mw", "q_mvar"]].to_numpy().ravel()
    as_modelled = equations.functions(state).value[: len(drawn)] + drawn
    errors = equations.grid.model_errors
    errors.in_state(state)[errors.parameters.kind == kind] = error
    mismatch = equations.functions(state).value[: len(drawn)] + drawn
    # What remains is the magnetising current, which is not corrected.
    assert np.abs(mismatch).max() < 3e-4 < 0.01 < np.abs(as_modelled).max()


@pytest.mark.parametrize("name", ["street", "example_multivoltage"])
def test_slopes_are_the_finite_differences_in_three_phases_and_with_three_windings(name):
    net = street() if name == "street" else solved(name)
    net.measurement = table([("v", "bus", net.ext_grid.bus[0], net.ext_grid.vm_pu[0], 0.01, None)])
    fit = (mcse.estimate_mc_3ph if name == "street" else mcse.estimate_mc)(net)._snapshot.fit
    errors, generator = fit.equations.grid.model_errors, np.random.default_rng(0)
    state, step = fit.state.copy(), np.zeros(len(fit.state))
    errors.in_state(state)[:] = errors.parameters.spread * generator.standard_normal(errors.size)
    errors.in_state(state)[0] = -0.8  # where the error acts ever less
    errors.in_state(step)[:] = 1e-5 * generator.standard_normal(errors.size)
    evaluated = fit.equations.evaluated
    difference = (evaluated(state + step).value - evaluated(state - step).value) / 2
    np.testing.assert_allclose(evaluated(state).jacobian.times(step), difference, 1e-3, 1e-8)


def test_parallel_transformers_share_a_ratio_and_are_swept_like_one():
    rated = _stations(4, parallel=True)
    true = solve(_built(rated, ratio=1.01))
    flows = [("p", "trafo", i, true.res_trafo.p_lv_mw[i], 1e-3, "lv") for i in range(3)]
    fit = mcse.estimate_mc(with_rows(rated, at(true, true.bus.index, v=1e-3) + flows))._snapshot.fit
    kinds = fit.equations.grid.model_errors.parameters.kind
    assert np.bincount(kinds).tolist() == [4 + 1, 8, 4 + 1] and isinstance(fit.solver, Sweeps)
    x, multipliers = SparseLU(fit.model, fit.problem(fit.variance)).solve(None)
    np.testing.assert_allclose(fit.state - fit.linear.state, x[: len(fit.state)], atol=1e-9)
    np.testing.assert_allclose(fit.multipliers, multipliers, 1e-5, 1e-6)


def test_error_bars_are_the_assumed_spreads_where_nothing_else_is_open():
    rated = _stations(1)
    true = solve(copy.deepcopy(rated))
    net = exact(with_rows(rated, at(true, [0], v=1e-6) + at(true, [2], p=1e-7, q=1e-7)))
    assert mcse.estimate_mc(net).bus_std.vm_pu.max() < 2e-6
    drop = -np.diff(true.res_bus.vm_pu)
    for name, spread, expected in (
        ("line_impedance", 0.2, 0.2 * drop[0]),
        ("transformer_impedance", 0.1, 0.1 * drop[1]),
        ("transformer_ratio", 0.01, 0.01),
    ):
        mcse.set_assumptions(exact(net), **{name: spread})
        assert mcse.estimate_mc(net).bus_std.vm_pu[2] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("loops", [0, 2])
def test_warm_lines_are_learned_and_blame_no_meter(loops):
    rated = feeder(20, loops=loops)
    true = solve(_built(rated, length=1.16))
    heard = [0, *true.load.bus[::2]]
    rows = at(true, heard, v=1e-4) + _powers(true)
    net = with_rows(rated, rows)
    result = mcse.estimate_mc(net)
    assert result.goodness_of_fit.passed and not result.residuals.bad.any()
    error = (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs()
    assert (error < 2 * result.bus_std.vm_pu).all()
    assert error.max() < 0.02 * np.ptp(true.res_bus.vm_pu)
    np.testing.assert_allclose(net.res_line_est.i_ka, true.res_line.i_ka, 0.05, 1e-3)
    with pytest.warns(mcse.EstimationWarning, match="do not fit"):
        mcse.estimate_mc(exact(net))


def test_the_tables_keep_kirchhoffs_law_with_corrected_branches():
    rated = _stations(4)
    true = solve(_built(rated, length=1.15, ratio=1.01))
    net = with_rows(rated, at(true, true.bus.index, v=1e-4) + _powers(true))
    mcse.estimate_mc(net)
    np.testing.assert_allclose(net.res_trafo_est.p_lv_mw, -net.res_bus_est.p_mw[5:], atol=1e-6)
    for name, column in ("trafo", "i_hv_ka"), ("trafo", "p_hv_mw"), ("line", "q_from_mvar"):
        np.testing.assert_allclose(
            net[f"res_{name}_est"][column], true[f"res_{name}"][column], 5e-3
        )


@pytest.mark.parametrize("is_series", [False, True])
def test_bad_records_at_metered_stations_widen_the_bands_of_the_others(is_series):
    rated = _stations(16)
    rated.trafo = rated.trafo.assign(
        tap_side="hv", tap_neutral=0, tap_pos=0, tap_min=-3, tap_max=3, tap_step_percent=2.5,
        tap_changer_type="Ratio",
    )  # fmt: skip
    true = solve(_built(rated, ratio=1 + np.random.default_rng(0).normal(0.03, 0.025, 16)))
    metered, hidden = true.load.bus[::2], true.load.bus[1::2]
    net = with_rows(rated, at(true, [0], v=1e-3) + at(true, metered, v=2e-3, p=2e-3, q=2e-3))
    with pytest.warns(mcse.EstimationWarning, match=r"put the ratio of trafo \d+ \(\+\d"):
        if is_series:
            steps = pd.concat(net.measurement.assign(time=t) for t in range(6))
            result = mcse.estimate_mc_series(net, steps.reset_index(drop=True))
            result.write(net, 3)
            assert not result.tap_pos.to_numpy().any()
        else:
            result = mcse.estimate_mc(net)
    std = result.bus_std["vm_pu"].iloc[3] if is_series else result.bus_std.vm_pu
    error = (net.res_bus_est.vm_pu - true.res_bus.vm_pu).abs()
    assert not result.residuals.bad.any() and error[:17].max() < 1e-3
    assert (error < 2.5 * std)[hidden].all() and error[hidden].max() > 0.025
    np.testing.assert_allclose(net.res_bus_est.p_mw[hidden], 0.15, 0.1)


def test_a_series_reports_the_ratio_that_it_has_learned():
    rated = substation()
    readings = recording(_built(rated, ratio=1.006), lasting=0.9)
    learned = mcse.estimate_mc_series(rated, readings).ratio_errors.loc["trafo", 0, "lv"]
    # The estimate is nearer to one tap step of 1.5 % than to none, and still no tap is moved.
    assert abs(learned.error_percent - 0.6) < 2.5 * learned.std_percent < 0.5
    source_unread = readings[readings.element != rated.ext_grid.bus[0]]
    assert mcse.estimate_mc_series(rated, source_unread).ratio_errors.std_percent.iloc[0] > 0.5
    as_exact = mcse.estimate_mc_series(exact(rated), source_unread)
    assert (as_exact.ratio_errors == 0).all(axis=None)


def test_three_phases_learn_the_lines_too():
    rated = street()
    true = copy.deepcopy(rated)
    true.line["length_km"] *= 1.2
    options = {"voltage_noise": 1e-4, "power_noise": 1e-3, "three_phase": True}
    readings = simulation.readings_at(solve_3ph(true), true.asymmetric_load.bus, **options)
    net = simulation.operator_view(rated, readings, ratings=rated)
    assert mcse.estimate_mc_3ph(net).goodness_of_fit.passed
    columns = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]
    np.testing.assert_allclose(
        net.res_bus_3ph_est[columns][1:], true.res_bus_3ph[columns][1:], 5e-4
    )


@pytest.mark.filterwarnings("ignore::pandapower_mcse.EstimationWarning")
def test_a_gross_conflict_that_no_impedance_explains_still_converges():
    rated = solved("1-MV-rural--0-sw")
    true = copy.deepcopy(rated)
    pp.create_sgen(true, 40, 3.0)
    readings = simulation.readings_at(solve(true), rated.load.bus[1:].drop_duplicates())
    net = simulation.operator_view(rated, readings[readings.element != 40], ratings=rated)
    assert mcse.estimate_mc(net)


def test_wls_takes_the_model_as_it_is():
    true = solve(_built(chain([(1.0, 0.3)] * 3), length=1.2))
    net = with_rows(chain([(1.0, 0.3)] * 3), exact_readings(true).values)
    with pytest.warns(mcse.EstimationWarning, match="do not fit"):
        mcse.estimate_mc(net, "wls")
    assert mcse.estimate_mc(net).goodness_of_fit.passed
