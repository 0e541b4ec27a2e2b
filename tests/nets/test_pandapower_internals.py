"""A pandapower whose private functions have changed is named as the cause, and the net is not."""

import pytest
from pandapower import build_branch, build_bus, pd2ppc_zero
from support import solve_3ph, sparse_case, street

from pandapower_mcse import estimate_mc, estimate_mc_3ph, simulation
from pandapower_mcse.nets import pandapower_internals, power_flow_case

BLAME = "does not work with pandapower .* The net is not at fault"


def test_the_trial_passes_with_this_pandapower():
    assert [pandapower_internals._trial(sequence) for sequence in (None, 0, 1, 2)] == [""] * 4


@pytest.mark.parametrize("change", ["another signature", "gone"])
def test_a_changed_function(change, monkeypatch):
    net = sparse_case()[0]
    if change == "gone":
        monkeypatch.delattr(build_bus, "_build_bus_ppc")
    else:
        monkeypatch.setattr(build_bus, "_build_bus_ppc", lambda net, ppc, lookups: None)
    with pytest.raises(RuntimeError, match=BLAME):
        estimate_mc(net)


def test_a_change_to_the_zero_sequence_stops_three_phases_only(monkeypatch):
    true = solve_3ph(street())
    net = simulation.operator_view(true, simulation.readings_by_share(true, 0.6, three_phase=True))
    monkeypatch.setattr(pd2ppc_zero, "_build_branch_ppc_zero", lambda net: None)
    assert estimate_mc(sparse_case()[0])
    with pytest.raises(RuntimeError, match=BLAME):
        estimate_mc_3ph(net)


def test_other_units_are_noticed_though_nothing_raises(monkeypatch):
    net = sparse_case()[0]
    build = build_branch._build_branch_ppc

    def doubled(net, ppc):
        build(net, ppc)
        ppc["branch"][:, 2:4] *= 2

    monkeypatch.setattr(build_branch, "_build_branch_ppc", doubled)
    monkeypatch.setattr(power_flow_case, "WORKS", not pandapower_internals._trial(None))
    with pytest.raises(RuntimeError, match="comes out as 6"):
        estimate_mc(net)
