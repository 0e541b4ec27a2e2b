"""Observability, meter placement and pseudo-measurements."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.estimation import estimate
from support import (
    assert_unchanged,
    blind,
    exact_readings,
    feeder,
    solve,
    solved,
    sparse_case,
    table,
)

from pandapower_mcse import (
    EstimationWarning,
    InputError,
    analyze_observability,
    create_pseudo_measurements,
    estimate_mc,
    simulation,
    suggest_meters,
)


@pytest.mark.parametrize("loops", [0, 2])
@pytest.mark.slow
def test_what_is_determined_is_what_the_dense_jacobian_determines(loops):
    true = feeder(10, loops=loops)
    true.line["c_nf_per_km"] = 0.0
    readings, verdicts = exact_readings(solve(true)), set()
    # At no load and without charging, flows are linear in the voltage differences.
    drop = np.zeros((len(true.line), 10), complex)
    for line in true.line.itertuples():
        drop[line.Index, [line.from_bus, line.to_bus]] = np.array([1, -1]) / (
            line.length_km * (0.4 + 0.35j)
        )
    incidence = np.sign(drop.real).T
    flow = {"p": np.hstack((drop.real, -drop.imag)), "q": np.hstack((-drop.imag, -drop.real))}

    def row(kind, where, element):
        if kind == "v":
            return np.eye(20)[element]
        return flow[kind][element] if where == "line" else incidence[element] @ flow[kind]

    for seed in range(30):
        chosen = readings.sample(frac=0.1 + seed / 60, random_state=seed)
        found = analyze_observability(blind(true, chosen), zero_injection=None)
        jacobian = np.array([np.eye(20)[10], *(row(*r[:3]) for r in chosen.values)])
        unseen = np.linalg.svd(jacobian)[2][np.linalg.matrix_rank(jacobian) :].T
        assert found.observable == (unseen.size == 0)
        assert list(found.bus.vm_pu) == list(np.linalg.norm(unseen[:10], axis=1) < 1e-8)
        moved = sum(np.linalg.norm(rows @ unseen, axis=1) for rows in flow.values())
        assert list(found.line.flow) == list(moved < 1e-8)
        verdicts.add(found.observable)
    assert verdicts == {True, False}


def test_many_readings_in_one_place_are_not_observable():
    net = sparse_case(feeder(), share=0)[0]
    net.measurement = pd.concat([net.measurement] * 10)
    before = copy.deepcopy(net)
    found = analyze_observability(net)
    assert (
        not found and str(found).startswith("Not observable") and len(str(found).splitlines()) < 8
    )
    assert_unchanged(net, before)


def test_junctions_can_make_a_net_observable():
    net = sparse_case(share=1)[0]
    found = analyze_observability(net)
    assert found.observable and found.needs_junctions and "zero_injection" in str(found)
    assert set(found.junctions) == set(net.bus.index) - set(net.load.bus) - {0}
    assert not analyze_observability(net, zero_injection="aux_bus")


def _uncertainty(net, true, meters, objective):
    net, exact = copy.deepcopy(net), exact_readings(true)
    for meter in meters.itertuples():
        rows = exact[(exact.element_type == meter.element_type) & (exact.element == meter.element)]
        rows = rows[
            rows.measurement_type.isin(meter.measurement_types.split(", ")) & (rows.side != "to")
        ]
        noise = np.where(rows.measurement_type == "v", 0.003, 0.02)
        net.measurement = pd.concat(
            (net.measurement, rows.assign(std_dev=noise * rows.value.abs() + 1e-5))
        )
    result = estimate_mc(net)
    std = result.bus_std.vm_pu if objective == "voltage" else result.line_std.loading_percent
    return np.sqrt((std**2).mean())


@pytest.mark.parametrize("objective", ["voltage", "loading"])
def test_the_suggested_meter_is_the_best_and_gains_what_it_promises(objective):
    true = feeder(16, seed=3)
    net = blind(true, simulation.readings_at(true, []), off=0)
    before = copy.deepcopy(net)
    meters = suggest_meters(net, 3, objective=objective, kinds="flow")
    assert_unchanged(net, before)
    assert meters.element.is_unique and (meters.gain_percent > 0).all()
    assert _uncertainty(net, true, meters[:0], objective) == pytest.approx(
        meters.std_before[1], rel=0.03
    )
    assert _uncertainty(net, true, meters, objective) == pytest.approx(meters.std_after[3], rel=0.1)
    each = [
        _uncertainty(net, true, meters[:1].assign(element=line), objective)
        for line in net.line.index
    ]
    assert each[meters.element[1]] < 1.01 * min(each)


def test_candidates_can_be_restricted_and_may_run_out():
    net = feeder(12)
    assert set(suggest_meters(net, 2, candidates={"line": [3], "bus": [6]}).kind) == {
        "flow",
        "voltage",
    }
    net.measurement = simulation.readings_at(net, [4])
    with pytest.warns(EstimationWarning, match="only 2"):
        assert set(suggest_meters(net, 5, candidates=[4, 5, 7]).element) == {5, 7}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"count": 0}, "count=0"),
        ({"objective": "volt"}, "did you mean 'voltage'"),
        ({"kinds": ["pmu"]}, "'pmu'"),
        ({"candidates": [77]}, "not in net.bus: 77"),
        ({"candidates": []}, "no candidate"),
        ({"power_noise": 0}, "above 0"),
    ],
)
def test_wrong_placement_options(options, message):
    with pytest.raises(InputError, match=message):
        suggest_meters(feeder(), **options)


@pytest.mark.parametrize(
    "name", ["case141", "case533mt", "create_cigre_network_lv", "1-MV-urban--2-sw"]
)
@pytest.mark.slow
def test_pseudo_measurements_let_wls_converge_and_are_no_fresh_evidence(name):
    net = sparse_case(name, share=0.1)[0]
    before = copy.deepcopy(net)
    create_pseudo_measurements(net)
    added = create_pseudo_measurements(net)
    assert_unchanged(net, before, but=["measurement"])
    pd.testing.assert_frame_equal(net.measurement.drop(added), before.measurement)
    assert set(net.measurement.name[added]) == {"mcse_pseudo"}
    net = pp.from_json_string(pp.to_json(net))
    with_them, without = estimate_mc(net), estimate_mc(before)
    np.testing.assert_allclose(with_them.bus_std, without.bus_std, 1e-5, 1e-9)
    assert not with_them.residuals.used[added].any()
    outcome = estimate(net, init="slack")
    assert outcome is True or outcome["success"]
    np.testing.assert_allclose(net.res_bus_est.vm_pu, before.res_bus_est.vm_pu, atol=3e-3)


def test_pseudo_measurements_join_an_untidy_table():
    net = solved("case33bw")
    untidy = table([("V", "bus", 0, "1.0", 0.001, None)]).rename(columns=str.title)
    net.measurement = untidy.astype({"Element": "uint8", "Element_Type": "category"}).set_axis(
        ["tag"]
    )
    assert len(create_pseudo_measurements(net)) == 3 * 33 - 1
    assert net.measurement.shape == (99, 7) and estimate_mc(net).residuals.used.sum() == 1
