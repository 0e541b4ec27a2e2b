"""Against pandapower's `runpp_3ph`."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from support import COLUMNS, feeder, four_wire, solve_3ph, sparse_case, street

from pandapower_mcse import (
    EstimationWarning,
    Estimator,
    InputError,
    analyze_observability,
    check_model,
    estimate_mc,
    estimate_mc_3ph,
    estimate_mc_series,
    plotting,
    simulation,
    suggest_meters,
)

P, Q, VM = ([form.format(x) for x in "abc"] for form in ("p_{}_mw", "q_{}_mvar", "vm_{}_pu"))
# Behind a delta winding, pandapower 3.0 reports a sum of magnitudes as the transformer's current.
COMPARED = ("bus", "line") if pp.__version__.startswith("3.0.") else ("bus", "line", "trafo")


def _table(rows):
    return pd.DataFrame(rows, columns=[*COLUMNS, "phase"])


def _exact(true):
    live = true.bus.index[true.res_bus_3ph.vm_a_pu.notna()]
    columns = [
        (kind, x, name) for kind, names in zip("vpq", (VM, P, Q)) for x, name in zip("abc", names)
    ]
    return _table(
        [
            (k, "bus", b, true.res_bus_3ph.at[b, name], 1e-7, None, x)
            for b in live
            for k, x, name in columns
        ]
    )


def _varied(rated, seed, spread=0.4):
    true, rng = copy.deepcopy(rated), np.random.default_rng(seed)
    true.asymmetric_load[P + Q] *= rng.lognormal(
        -(spread**2) / 2, spread, (len(true.asymmetric_load), 1)
    )
    return solve_3ph(true)


def _view(rated, true, share=0.4, seed=0):
    readings = simulation.readings_by_share(true, share, three_phase=True, seed=seed)
    return simulation.operator_view(true, readings, ratings=rated)


def _mixed(net):
    pp.create_load(net, 3, 0.012, 0.003)
    pp.create_sgen(net, 9, 0.01, type="wye")  # without a type, runpp_3ph leaves it out
    pp.create_asymmetric_sgen(net, 5, p_b_mw=0.004)


def _delta(net):
    pp.create_load(net, 4, 0.012, 0.003, type="delta")
    net.asymmetric_load.loc[[1, 7, 8], "type"] = "delta"
    pp.create_asymmetric_sgen(net, 6, p_c_mw=0.004, type="delta")


def _switched(net):
    fused, _dead = pp.create_buses(net, 2, 0.4)
    pp.create_switch(net, 5, fused, "b")
    pp.create_asymmetric_load(net, fused, p_c_mw=0.003)
    ring = pp.create_lines_from_parameters(net, [1, 3], [8, 10], 0.3, 0.32, 0.08, 260.0, 0.2)
    pp.create_switch(net, 10, ring[1], "l", closed=False)
    four_wire(net)


@pytest.mark.parametrize("change", [_mixed, _delta, _switched])
@pytest.mark.parametrize("vector_group", ["Dyn", "YNyn", "Yzn"])
def test_exact_readings_give_the_power_flow(vector_group, change):
    true = street(vector_group)
    change(true)
    net = simulation.operator_view(solve_3ph(true), _exact(true))
    for name in "load", "sgen", "asymmetric_load", "asymmetric_sgen":
        net[name] = true[name].assign(scaling=0.6)
    result = estimate_mc_3ph(net)
    for name in COMPARED:
        truth, estimate = true[f"res_{name}_3ph"], net[f"res_{name}_3ph_est"]
        assert set(estimate.columns) >= set(truth.columns) and list(
            getattr(result, f"{name}_std")
        ) == list(estimate)
        for column in set(truth.columns) & set(estimate.columns):
            atol = {"va": 1e-4, "loading": 1e-2, "unbalance": 1e-4, "i": 1e-5}.get(
                column.split("_")[0], 1e-6
            )
            np.testing.assert_allclose(estimate[column], truth[column], atol=atol, err_msg=column)
    assert net.res_bus_est.empty and pp.from_json_string(pp.to_json(net)).res_bus_3ph_est.shape == (
        len(net.bus),
        13,
    )


def test_on_a_balanced_net_it_is_estimate_mc():
    net = four_wire(sparse_case(feeder(12, loops=1), share=0.5)[0])
    one, three = estimate_mc(net), estimate_mc_3ph(net)
    for x in "abc":
        np.testing.assert_allclose(
            net.res_bus_3ph_est[f"vm_{x}_pu"], net.res_bus_est.vm_pu, atol=2e-6
        )
        np.testing.assert_allclose(
            3 * net.res_bus_3ph_est[f"p_{x}_mw"], net.res_bus_est.p_mw, atol=1e-3
        )
    assert three.goodness_of_fit.chi2 == pytest.approx(one.goodness_of_fit.chi2, rel=1e-2)


def test_every_kind_of_reading_is_modelled_as_the_power_flow_has_it():
    true = solve_3ph(street())
    bus, line = true.res_bus_3ph.loc[6], true.res_line_3ph.loc[2]
    v = [bus[f"vm_{x}_pu"] * np.exp(1j * np.radians(bus[f"va_{x}_degree"])) for x in "abc"]
    rows = [
        ("v", "bus", 6, abs(v[0] - v[1]) / 3**0.5, None, "L1-L2"),
        ("v", "bus", 6, abs(v[2] - v[0]) / 3**0.5, None, "ac"),
        ("v", "bus", 6, np.mean(np.abs(v)), None, None),
        ("va", "bus", 6, bus.va_c_degree, None, 3),
        ("i", "line", 2, line.i_n_from_ka, "from", "N"),
        ("i", "line", 2, line.i_b_to_ka, "to", "L2"),
        ("i", "line", 2, line[[f"i_{x}_to_ka" for x in "abc"]].mean(), "to", ""),
        ("p", "line", 2, line[[f"p_{x}_from_mw" for x in "abc"]].sum(), "from", np.nan),
        ("q", "trafo", 0, true.res_trafo_3ph.q_a_hv_mvar[0], "hv", "A"),
        ("p", "ext_grid", 0, true.res_ext_grid_3ph.p_b_mw[0], None, 2.0),
        ("p", "bus", 0, true.res_bus_3ph.loc[0, P].sum(), None, None),
        ("p", "asymmetric_load", 1, true.asymmetric_load.p_b_mw[1], None, "b"),
    ]
    weightless = _table([(*row[:4], 1e3, *row[4:]) for row in rows])
    net = simulation.operator_view(true, pd.concat((weightless, _exact(true)), ignore_index=True))
    np.testing.assert_allclose(
        estimate_mc_3ph(net).residuals.estimate[: len(rows)], weightless.value, 1e-5, 1e-6
    )


def test_the_conic_solver_reaches_the_same_optimum():
    _mixed(rated := street())
    _delta(rated)
    net = _view(rated, _varied(rated, 0))
    for options in {}, {"k": 2, "lam": 0.3}:
        native = estimate_mc_3ph(net, **options)
        assert estimate_mc_3ph(net, solver="CLARABEL", **options).objective == pytest.approx(
            native.objective, rel=1e-3
        )
    assert native.X.index.names == ["bus", "phase"] and len(native.X) == 30 and 0 < native.fad < 0.3


@pytest.mark.slow
def test_the_bands_of_all_columns_hold():
    rated, inside = street(), []
    for seed in range(20):
        net = _view(rated, true := _varied(rated, seed), seed=seed)
        result = estimate_mc_3ph(net)
        parts = {}
        for name in COMPARED:
            std, error = (
                getattr(result, f"{name}_std"),
                net[f"res_{name}_3ph_est"] - true[f"res_{name}_3ph"],
            )
            parts[name] = (error[std.columns].abs() <= 1.96 * std + 1e-7).mean()
        inside.append(pd.concat(parts))
    share = pd.DataFrame(inside).mean()
    assert share.min() >= 0.75 and 0.92 < share.mean() < 0.995


def test_a_house_of_unknown_phase_is_expected_on_each_and_may_be_on_any():
    true = solve_3ph(street())
    net = simulation.operator_view(
        true, _table([("v", "bus", 0, 1.02, 0.001, None, None)]), ratings=true
    )
    power = net.asymmetric_load.loc[8, P].sum()
    net.asymmetric_load.drop(8, inplace=True)
    pp.create_load(net, 10, power, power / 4)
    std = estimate_mc_3ph(net).bus_std.loc[10, P]
    np.testing.assert_allclose(net.res_bus_3ph_est.loc[10, P], power / 3, 1e-3)
    # The phase is open, and so are appliances of 2 kW. No meter has confirmed the house's level.
    expected = np.sqrt(2 * power**2 / 9 + (0.002 * power + (0.4 * power) ** 2) / 3)
    assert (std > expected).all() and (std < 2 * expected).all()


def test_a_wrong_reading_of_one_phase_is_flagged():
    net = _view(street(), _varied(street(), 1), share=0.8)
    row = net.measurement.query("measurement_type == 'v'").index[6]
    net.measurement.loc[row, "value"] += 0.05
    with pytest.warns(EstimationWarning, match=f"row {row} .v of phase"):
        assert list(estimate_mc_3ph(net).residuals.query("bad").index) == [row]


@pytest.mark.parametrize(
    "call, spoil, message",
    [
        (estimate_mc, lambda net: None, "estimate_mc_3ph"),
        (
            estimate_mc_3ph,
            lambda net: net.line.pop("r0_ohm_per_km"),
            r"net.line.*r0_ohm_per_km \(usually 4",
        ),
        (estimate_mc_3ph, lambda net: net.trafo.pop("vector_group"), "vector_group .usually 'Dyn'"),
        (
            estimate_mc_3ph,
            lambda net: net.measurement.replace({"phase": {"a": "R"}}, inplace=True),
            "'phase'.*unknown",
        ),
        (
            estimate_mc_3ph,
            lambda net: net.measurement.replace({"phase": {"a": "ab"}}, inplace=True),
            "only a 'v'",
        ),
    ],
)
def test_what_is_missing_is_named(call, spoil, message):
    spoil(net := _view(street(), solve_3ph(street())))
    with pytest.raises(InputError, match=message):
        call(net)


def test_planning_by_phase():
    true = solve_3ph(street())
    assert analyze_observability(_view(true, true, share=1), three_phase=True).observable
    found = analyze_observability(net := _view(true, true, share=0), three_phase=True)
    assert not found and found.bus.vm_b_pu[1] and not found.bus.vm_b_pu[9] and found.trafo.flow[0]
    meter = suggest_meters(net, kinds="bus", three_phase=True).iloc[0]
    rows = _exact(true).query("element == @meter.element")
    noise = np.where(rows.measurement_type == "v", 0.003, 0.02 * rows.value.abs() + 1e-5)
    net.measurement = pd.concat((net.measurement, rows.assign(std_dev=noise)))
    assert np.sqrt((estimate_mc_3ph(net).bus_std[VM] ** 2).values.mean()) == pytest.approx(
        meter.std_after, rel=0.25
    )


@pytest.fixture(scope="module")
def day():
    truth = [_varied(street(), seed, 0.7) for seed in range(16)]
    tables = [
        simulation.readings_at(true, range(2, 10), three_phase=True, seed=t).assign(time=t)
        for t, true in enumerate(truth)
    ]
    return pd.concat(tables, ignore_index=True), np.array(
        [true.res_bus_3ph.vm_b_pu for true in truth]
    )


@pytest.mark.slow
def test_series_live_use_and_plots(day):
    net, (readings, truth) = street(), day
    series = estimate_mc_series(net, readings, three_phase=True)
    error = np.abs(series.res_bus_3ph["vm_b_pu"] - truth)
    assert (
        error.values.mean() < 1e-3
        and (error < 1.96 * series.bus_std["vm_b_pu"]).values.mean() > 0.85
    )
    series.write(net, 3)
    written = net.res_bus_3ph_est
    result = Estimator(net, three_phase=True).estimate(readings[readings.time == 3])
    np.testing.assert_allclose(net.res_bus_3ph_est[VM], written[VM], atol=3e-3)
    assert result.voltage_violation_probability(min_vm_pu=written.vm_a_pu[10] + 0.01)[10] > 0.99
    labels = [text.get_text() for text in plotting.voltage_profile(net, result).get_legend().texts]
    assert {"phase a", "phase c"} < set(labels)
    assert "neutral" in plotting.grid(net, result, "i_n_ka").figure.axes[1].get_ylabel()
    assert len(plotting.over_time(series, "bus", 3, "vm_b_pu").lines[1].get_xdata()) == 16
    assert plotting.heat_map(series, "unbalance_percent").collections


@pytest.mark.slow
def test_houses_on_another_phase_are_found_and_moved(day):
    net, readings = street(), day[0].copy()
    assert not check_model(net, readings, three_phase=True)
    for house, shift in (2, 1), (6, 2):
        for columns in P, Q:
            net.asymmetric_load.loc[house, columns] = np.roll(
                net.asymmetric_load.loc[house, columns].to_numpy(float), shift
            )
        own = (readings.element_type == "bus") & (readings.element == house + 2)
        readings.loc[own, "phase"] = "abc"[
            np.argmax(net.asymmetric_load.loc[house, P].to_numpy(float))
        ]
    findings = check_model(net, readings, three_phase=True)
    assert list(zip(findings.table.kind, findings.table.element)) == [("phase", 4), ("phase", 8)]
    findings.apply(net, readings=readings)
    assert net.asymmetric_load.equals(street().asymmetric_load) and readings.equals(day[0])


@pytest.mark.slow
def test_the_european_feeder():
    true = solve_3ph(pn.ieee_european_lv_asymmetric())
    net = _view(true, true, share=0.3)
    estimate_mc_3ph(net)
    assert (net.res_bus_3ph_est[VM] - true.res_bus_3ph[VM]).abs().values.max() < 0.01
