"""A stage of the fit that does not converge is reported, not left out."""

import numpy as np
import pandapower as pp
import pytest
from support import at, chain, changed, sparse_case, voltage_error, with_rows

from pandapower_mcse import EstimationWarning, Estimator, estimate_mc
from pandapower_mcse.analysis import bad_data
from pandapower_mcse.estimation import heavy_tails


def _with_a_source_off_its_set_point(vm_pu):
    """One line is a centimetre long, so that rounding stops the steps at about 1e-12 p.u."""
    rated = chain([(0.5, 0.15)] * 5)
    rated.line.loc[2, "length_km"] = 1e-5
    true = changed(rated, ext_grid__vm_pu=vm_pu)
    return with_rows(rated, at(true, [5], v=0.01) + at(true, [0], p=0.01)), true


@pytest.mark.filterwarnings("ignore:no estimate")
@pytest.mark.parametrize("vm_pu", [0.95, 1.05])
def test_a_tighter_tolerance_gives_the_same_voltages_or_none(vm_pu):
    net, true = _with_a_source_off_its_set_point(vm_pu)
    assert estimate_mc(net) and voltage_error(net, true) < 0.007
    expected = net.res_bus_est.vm_pu.to_numpy()
    for tolerance in np.geomspace(1e-10, 1e-14, 17):
        if result := estimate_mc(net, tolerance=tolerance):
            assert net.res_bus_est.vm_pu.to_numpy() == pytest.approx(expected, abs=1e-4)
        else:
            assert f"the tolerance is {tolerance:.1e}" in result.message


def test_no_estimate_is_given_if_the_reweighted_fit_fails(monkeypatch):
    net, _ = _with_a_source_off_its_set_point(0.95)
    reconverge = heavy_tails.reconverge

    def never_settling(fit, limits, step):
        reconverge(fit, limits._replace(tolerance=0.0), step)

    monkeypatch.setattr(heavy_tails, "reconverge", never_settling)
    with pytest.warns(EstimationWarning, match="no convergence"):
        assert estimate_mc(net).status == "not_converged"


def _held_up_by_a_generator():
    """Its voltage takes 8 Mvar. With the 0.2 Mvar of its limit, there is no power flow."""
    rated = chain([(5.0, 0.0)] * 5, km=6.0)
    rated.line[["r_ohm_per_km", "x_ohm_per_km"]] = 0.1, 0.6
    pp.create_gen(rated, 5, 0.5, vm_pu=1.0, min_q_mvar=-0.2, max_q_mvar=0.2)
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(changed(rated), enforce_q_lims=True, numba=False)
    true = changed(rated)
    rows = at(true, [0], v=0.001) + at(true, range(1, 5), p=0.01, q=0.01)
    rows += [("p", "load", 4, 5.0, 0.01, None), ("q", "load", 4, 0.0, 0.01, None)]
    return with_rows(rated, rows)


def test_a_reactive_limit_that_leaves_no_power_flow_is_passed_unless_it_is_enforced():
    net = _held_up_by_a_generator()
    assert estimate_mc(net) and net.res_bus_est.vm_pu[5] == pytest.approx(1.0, abs=0.005)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.warns(EstimationWarning, match="with the generators at their reactive limits"):
        assert estimate_mc(net).status == "not_converged"


@pytest.mark.parametrize("window", [1, 3])
def test_the_warning_says_when_the_error_bars_cannot_allow_for_a_suspect(window, monkeypatch):
    net, _ = sparse_case()
    powers = net.measurement.query("measurement_type == 'p'").value
    net.measurement.loc[powers.abs().idxmax(), "value"] *= -1
    with pytest.warns(EstimationWarning, match="pass bad_data='reject'"):
        allowing = Estimator(net, window=window).estimate()
    best_fit = bad_data.best_fit

    def never_settling(model, readings, limits):
        return best_fit(model, readings, limits._replace(tolerance=0.0, maximum=3))

    monkeypatch.setattr(bad_data, "best_fit", never_settling)
    with pytest.warns(EstimationWarning, match="take them as right. Without them, no convergence"):
        taken_as_right = Estimator(net, window=window).estimate()
    assert allowing and taken_as_right
    bus = net.measurement.element[powers.abs().idxmax()]
    jump = 2 * powers.abs().max()
    assert allowing.bus_std.p_mw[bus] == pytest.approx(jump, rel=0.15)
    assert taken_as_right.bus_std.p_mw[bus] < 0.1 * jump
