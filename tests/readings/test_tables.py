"""Tables as people have them give the clean table's result, and wrong ones one clear error."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from support import assert_unchanged, blind, exact_readings, feeder, noisy, table

from pandapower_mcse import EstimationWarning, InputError, estimate_mc


@pytest.fixture
def net():
    true = feeder()
    return blind(true, noisy(exact_readings(true)).iloc[::2].reset_index(drop=True))


def _through_excel(readings):
    readings.to_excel(file := io.BytesIO())
    return pd.read_excel(file, index_col=0)


def _shouting(readings):
    words = ["measurement_type", "element_type", "side"]
    return readings.assign(**{name: " " + readings[name].str.upper() + " " for name in words})


EXPORTS = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "repeated index": lambda t: t.set_axis([7] * len(t)),
    "text index": lambda t: t.set_axis([f"tag {i}" for i in t.index]),
    "two-level index": lambda t: t.set_index([t.element, t.index]),
    "case and spaces": _shouting,
    "headers": lambda t: t.rename(columns=lambda name: f" {name.title()}").iloc[:, ::-1],
    "float ids": lambda t: t.astype({"element": float}),
    "text": lambda t: t.astype(str),
    "decimal commas": lambda t: t.assign(value=t.value.astype(str).str.replace(".", ",")),
    "categorical": lambda t: t.astype("category"),
    "nullable": lambda t: t.convert_dtypes(),
    "empty rows": lambda t: t.reindex(range(-2, len(t) + 2)),
    "csv": lambda t: pd.read_csv(io.StringIO(t.to_csv() + ",,,,,,\n"), keep_default_na=False),
    "excel": _through_excel,
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_the_clean_result(net, export):
    estimate_mc(net)
    clean = net.res_bus_est
    net.measurement = EXPORTS[export](net.measurement)
    before = net.measurement.copy()
    result = estimate_mc(net)
    pd.testing.assert_frame_equal(net.res_bus_est, clean, atol=1e-9)
    pd.testing.assert_frame_equal(net.measurement, before)
    assert result.residuals.index.equals(before.index)


FAULTS = [
    (("v", "bus", 99, 1.0, 0.01, None), "'element', rows 500 .99.: not in the index of net.bus"),
    (("p", "bus", 1.5, 1.0, 0.01, None), "'element', rows 500 .1.5."),
    (("p", "trafo", 0, 1.0, 0.01, "hv"), "not in the index of net.trafo"),
    (
        ("pp", "bus", 1, 1.0, 0.01, None),
        "'measurement_type', rows 500 .'pp'.: unknown; did you mean 'p'",
    ),
    (("p", "lien", 1, 1.0, 0.01, "from"), "did you mean 'line'"),
    (("p", "line", 1, 1.0, 0.01, None), "'side', rows 500 .None.: .* 'from', 'to'"),
    (("p", "line", 1, 1.0, 0.01, "hv"), "'side', rows 500 .'hv'."),
    (("p", "line", 1, 1.0, 0.01, 7), "'side', rows 500 .7."),
    (("p", "bus", 1, 1.0, -0.01, None), "'std_dev', rows 500 .-0.01.: negative"),
    (("p", "bus", 1, np.inf, 0.01, None), "'value', rows 500 .inf.: infinite"),
    (("p", "bus", 1, "high", 0.01, None), "'value', rows 500 .'high'.: not a number"),
    (("p", "bus", 1, "1,200", 0.01, None), "ambiguous"),
    (("v", "bus", 1, 20.3, 0.01, None), "in kV or V"),
    (("v", "bus", 1, 20300, 0.01, None), "in kV or V"),
    (("i", "load", 1, 0.1, 0.01, None), "a load takes"),
    (("i", "line", 1, -0.1, 0.001, "to"), "negative magnitude"),
]


@pytest.mark.parametrize("row, message", FAULTS)
def test_a_fault_is_named_and_the_net_left_alone(net, row, message):
    estimate_mc(net)
    net.measurement = pd.concat((net.measurement, table([row]).set_axis([500])))
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match=message):
        estimate_mc(net)
    assert_unchanged(net, before)


def test_all_faults_come_in_one_error(net):
    net.measurement = table([FAULTS[i][0] for i in (0, 3, 5, 8, 9, 12)])
    with pytest.raises(ValueError) as caught:
        estimate_mc(net)
    assert len(caught.value.problems) == 6


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda t: t.iloc[:0], "empty"),
        (lambda t: t.assign(value=np.nan), "no usable reading"),
        (lambda t: t.drop(columns="std_dev"), "no column 'std_dev'"),
        (lambda t: t.assign(Value=1.0), "two columns 'value'"),
        (lambda t: t.to_dict(), "must be a DataFrame"),
    ],
)
def test_an_unusable_table(net, spoil, message):
    net.measurement = spoil(net.measurement)
    with pytest.raises(InputError, match=message):
        estimate_mc(net)


def test_no_slack(net):
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="no slack"):
        estimate_mc(net)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"algorithm": "pfpcmc_s1"}, "did you mean 'pfpcmc-s1'"),
        ({"algorithm": "wsl"}, "did you mean 'wls'"),
        ({"algorithm": "wls", "lam": 1}, "no parameter of 'wls'"),
        ({"algorithm": "lp", "refine": False}, "takes no refine"),
        ({"tolerence": 1e-3}, "did you mean 'tolerance'"),
        ({"k": 0, "lam": -1, "refine": "no"}, "3 problems"),
        ({"lam": np.nan}, "finite number"),
        ({"delta": 1.0}, "delta is no parameter of 'pfpcmc-s1'"),
        ({"zero_injection": [99]}, "not in net.bus: 99"),
        ({"zero_injection": "no_inj"}, "did you mean 'no_inj_bus'"),
        ({"solver": "clarabell"}, "did you mean 'CLARABEL'"),
        ({"solver": "OSQP"}, "no installed solver of semidefinite"),
        ({"algorithm": "mcse", "solver": "native"}, "solver='native' solves"),
        ({"cone": "full", "d": 3}, "excludes"),
    ],
)
def test_a_wrong_option(net, options, message):
    before = copy.deepcopy(net)
    with pytest.raises(InputError, match=message):
        estimate_mc(net, **options)
    assert_unchanged(net, before)


@pytest.mark.parametrize("rated", [1, 0])
@pytest.mark.parametrize("factor, message", [(1000, "thousand times too large"), (-1, "sign")])
def test_implausible_powers_get_a_warning(factor, message, rated):
    true = feeder()
    net = blind(true, noisy(exact_readings(true, flows=False)))
    net.load[["p_mw", "q_mvar"]] *= rated
    net.measurement.loc[net.measurement.measurement_type != "v", "value"] *= factor
    with pytest.warns(EstimationWarning) as caught:
        estimate_mc(net)
    assert message in str(caught[0].message)
