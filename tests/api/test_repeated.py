"""An `Estimator`'s repeated calls, against `estimate_mc` of the same net and readings."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from support import RADIAL, exact, radial_case, sparse_case

from pandapower_mcse import Estimator, InputError, estimate_mc
from pandapower_mcse.nets import pandas_internals


def _running(net, **options):
    estimator = Estimator(net, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator.estimate(), estimator.estimate()
    return estimator


def _outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            return call(), [
                str(one.message)[:25] for one in caught if one.category is not FutureWarning
            ]
        except InputError as error:
            return None, [str(error)]


def _assert_alike(estimator, **options):
    net, other = estimator.net, copy.deepcopy(estimator.net)
    (result, said), (fresh, expected) = map(
        _outcome, (estimator.estimate, lambda: estimate_mc(other, **options))
    )
    assert said == expected and bool(result) == bool(fresh)
    if not result:
        return None
    for name in "res_bus_est", "res_line_est":
        pd.testing.assert_frame_equal(net[name], other[name], rtol=1e-4, atol=3e-4)
    pd.testing.assert_frame_equal(result.residuals, fresh.residuals, rtol=1e-3, atol=1e-2)
    pd.testing.assert_frame_equal(result.bus_std, fresh.bus_std, rtol=1e-3, atol=1e-7)
    assert result.goodness_of_fit == pytest.approx(fresh.goodness_of_fit, 1e-3, 1e-6)
    assert result.objective == pytest.approx(fresh.objective, 1e-3)
    assert result.parameters == fresh.parameters | {
        "lam": pytest.approx(fresh.parameters["lam"], 1e-3)
    }
    return result


@pytest.mark.parametrize("kind", RADIAL)
def test_ordinary_moments(kind):
    net, rng = radial_case(kind)[0], np.random.default_rng(0)
    estimator, first = _running(net), net.measurement.value.copy()
    for _ in range(4):
        net.measurement["value"] = rng.normal(first, 0.3 * net.measurement.std_dev)
        assert _assert_alike(estimator)


def test_the_parameters_are_those_of_the_conic_solver():
    net, options = sparse_case("case33bw")[0], {"loss": "l1", "omega": np.inf}
    expected = estimate_mc(net, solver="CLARABEL", **options).parameters
    assert expected["loss"] == "l1"
    for result in estimate_mc(net, **options), _running(net, **options).estimate():
        assert result.parameters == expected | {"lam": pytest.approx(expected["lam"], 1e-3)}


def _spoil(kind, column, change, which=-1):
    def spoil(readings):
        rows = readings.index[readings.measurement_type == kind][which]
        readings.loc[rows, column] = change(readings.loc[rows, column])

    return spoil


FAULTS = {
    "a gross voltage": _spoil("v", "value", lambda v: v + 0.05),
    "a voltage in kV": _spoil("v", "value", lambda v: v * 12.47),
    "a phase voltage": _spoil("v", "value", lambda v: v / 3**0.5),
    "a vague source": _spoil("v", "std_dev", lambda _: 0.5, 0),
    "a reversed meter": _spoil("p", "value", lambda p: -p),
    "an unusual customer": _spoil("p", "value", lambda p: 4 * p),
    "kW": _spoil("p", "value", lambda p: 1e3 * p, slice(None)),
    "all signs": _spoil("p", "value", lambda p: -p, slice(None)),
    "five times the load": _spoil("p", "value", lambda p: 5 * p, slice(None)),
    "an exact reading": _spoil("p", "std_dev", lambda _: 0.0),
    "a negative std_dev": _spoil("p", "std_dev", lambda _: -1.0),
    "a reading switched off": _spoil("q", "std_dev", lambda _: np.inf),
    "a missing value": _spoil("q", "value", lambda _: np.nan),
    "an infinite value": _spoil("q", "value", lambda _: np.inf),
    "another type": _spoil("q", "measurement_type", lambda _: "p"),
    "an unknown type": _spoil("q", "measurement_type", lambda _: pd.NA),
    "a pseudo-measurement": _spoil("q", "name", lambda _: "mcse_pseudo"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("bad_data", ["keep", "reject"])
def test_any_other_moment_is_treated_as_by_estimate_mc(fault, bad_data):
    # Against absurd readings, model errors converge too slowly for so close a comparison.
    net = exact(sparse_case()[0])
    estimator, sound = _running(net, bad_data=bad_data), net.measurement.copy()
    FAULTS[fault](net.measurement)
    _assert_alike(estimator, bad_data=bad_data)
    net.measurement = sound
    assert _assert_alike(estimator, bad_data=bad_data)


def _swap_columns(net):
    line = net.line
    line["x_ohm_per_km"], line["r_ohm_per_km"] = line.r_ohm_per_km.copy(), line.x_ohm_per_km.copy()


CHANGES = {
    "a cell, through NumPy": lambda net: net.line.length_km.values.__setitem__(3, 2.0),
    "a column": lambda net: net.load.__setitem__("scaling", np.linspace(0.9, 1.1, len(net.load))),
    "a new column": lambda net: net.line.__setitem__("max_loading_percent", 1.0),
    "swapped columns": _swap_columns,
    "renamed columns": lambda net: net.load.rename(columns={"q_mvar": "note"}, inplace=True),
    "another table": lambda net: net.update(load=net.load.iloc[:-1]),
    "the labels": lambda net: setattr(net.line, "index", net.line.index + 1000),
    "a first row": lambda net: net.sgen.loc.__setitem__((0, ["bus", "p_mw"]), (40, 0.5)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("private", [True, False])
def test_a_change_of_the_net_is_noticed_however_it_is_made(change, private, monkeypatch):
    monkeypatch.setattr(pandas_internals, "USES_PRIVATE_PARTS", private)
    estimator = _running(net := sparse_case()[0])
    before = estimator._network
    estimator.estimate()
    assert estimator._network is before
    CHANGES[change](net)
    _assert_alike(estimator)
    assert estimator._network is not before


def test_equal_values_that_are_written_again_are_no_change():
    estimator = _running(net := sparse_case()[0])
    networks = []
    for _ in range(3):
        net.line["length_km"] = net.line.length_km.to_numpy().copy()
        estimator.estimate()
        networks.append(estimator._network)
    assert networks[-1] is networks[-2]


def test_a_result_outlives_later_calls_and_changes_to_its_tables():
    estimator = _running(net := sparse_case()[0])
    first, fresh, shown = estimator.estimate(), estimate_mc(copy.deepcopy(net)), net.res_bus_est
    shown.index.name, shown.loc[:, "vm_pu"] = "renamed", 0.0
    FAULTS["an unusual customer"](net.measurement)
    assert _assert_alike(estimator)
    assert net.bus.index.name is None and net.res_bus_est.index.name is None
    pd.testing.assert_frame_equal(first.X, fresh.X, atol=1e-5)
    pd.testing.assert_frame_equal(first.line_std, fresh.line_std, rtol=1e-3)
    pd.testing.assert_frame_equal(first.residuals, fresh.residuals, atol=1e-2)
    np.testing.assert_allclose(
        *(one.voltage_violation_probability() for one in (first, fresh)), atol=1e-6
    )


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_of_an_estimator_stands_by_itself(duplicate):
    other = duplicate(_running(sparse_case()[0]))
    assert _assert_alike(other) and _assert_alike(other)
    CHANGES["a cell, through NumPy"](other.net)
    assert _assert_alike(other)
