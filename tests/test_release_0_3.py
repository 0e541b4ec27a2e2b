"""The public surface of release 0.3. Add to this file; never take anything out."""

import inspect

import pandapower as pp
import pytest
from support import sparse_case

import pandapower_mcse as mcse

NAMES = """
    Envelopes EstimationWarning Estimator Findings InputError LearnedPrior Observability Result
    SeriesResult analyze_observability check_model create_pseudo_measurements estimate_mc
    estimate_mc_3ph estimate_mc_series estimate_mc_to_parquet from_opendss hosting_capacity
    learn_prior load_prior operating_envelopes read_measurements suggest_meters set_assumptions
"""
POSITIONAL = {
    mcse.from_opendss: "path",
    mcse.operating_envelopes: "net result risk",
    mcse.hosting_capacity: "net result risk",
}


def test_names():
    assert set(NAMES.split()) <= set(mcse.__all__) <= set(dir(mcse))


@pytest.mark.parametrize("function", POSITIONAL, ids=lambda function: function.__name__)
def test_what_may_be_passed_by_position(function):
    names = POSITIONAL[function].split()
    assert list(inspect.signature(function).bind(*names).arguments) == names


def test_columns():
    net = sparse_case("case33bw")[0]
    pp.create_load(net, 17, 0.0, controllable=True, min_p_mw=0.0, max_p_mw=1.0)
    net.bus["min_vm_pu"] = 0.85
    net.bus["max_vm_pu"] = 1.1
    result = mcse.estimate_mc(net)
    envelopes = mcse.operating_envelopes(net, result)
    assert isinstance(envelopes, mcse.Envelopes)
    for frame, columns in (
        (envelopes.table, "min_p_mw max_p_mw limited_by safe"),
        (envelopes.violations, "quantity limit value excess"),
    ):
        assert set(columns.split()) <= set(frame)
        assert frame.index.names == ["element_type", "element"]
    room = mcse.hosting_capacity(net, result, buses=[5])
    assert {"load_mw", "generation_mw", "load_limited_by", "generation_limited_by"} <= set(room)
    meters = mcse.suggest_meters(net, until={"vm_pu": 0.5})
    assert {"band_before", "band_after"} <= set(meters) and meters.attrs["reached"]


def test_later_options_and_assumptions():
    assert "units" in inspect.signature(mcse.read_measurements).parameters
    assert "encoding" in inspect.signature(mcse.from_opendss).parameters
    net = sparse_case("case33bw")[0]
    mcse.set_assumptions(net, load_spread=0.3)
    assert net.mcse_assumptions == {"load_spread": 0.3}
    mcse.set_assumptions(net, line_impedance=0.2, transformer_impedance=0, transformer_ratio=0.01)
    ratios = mcse.estimate_mc_series(net, net.measurement.assign(time=0)).ratio_errors
    assert list(ratios) == ["error_percent", "std_percent"]
    assert ratios.index.names == ["element_type", "element", "side"]


def test_cross_validation_and_the_matrices_for_researchers():
    net, true = sparse_case("case33bw")
    validation = mcse.cross_validate(net, net.measurement, 2, [0], n_jobs=1)
    assert isinstance(validation, mcse.CrossValidation)
    figures = "count error bias band inside error_kept_only"
    result = mcse.estimate_mc(net)
    for frame, columns in (
        (validation.predictions, "predicted std_dev"),
        (validation.table, f"element_type element name side measurement_type vn_kv fold {figures}"),
        (validation.summary, f"meters width_needed verdict {figures}"),
        (result.residuals, "estimate_std"),
        (result.line_std, "p_from_mw q_from_mvar p_to_mw q_to_mvar"),
    ):
        assert set(columns.split()) <= set(frame)
    assert list(result.line_std)[:2] == ["i_ka", "loading_percent"]
    assert validation.summary.index.names == ["quantity", "vn_kv"]
    assert mcse.simulation.linear_power_flow(net)._fields == ("w", "A", "C", "s0", "B")
    assert mcse.simulation.true_matrix(true).index.equals(result.M.index)
