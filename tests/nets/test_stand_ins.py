"""pandapower's builders give the same case from the stand-ins as from the real tables."""

import numpy as np
import pytest
from support import solved

from pandapower_mcse.nets import pandapower_internals, power_flow_case, stand_ins

OPTIONS = power_flow_case.CaseOptions(True, frozenset())


@pytest.mark.parametrize(
    "name", ["case141", "1-MV-rural--0-sw", "mv_oberrhein", "example_multivoltage"]
)
def test_the_case_is_the_same(name):
    net = solved(name)
    light = pandapower_internals.build(net, OPTIONS, None, light=True)[1]
    real = pandapower_internals.build(net, OPTIONS, None, light=False)[1]
    for part in "bus", "branch":
        np.testing.assert_array_equal(*(np.delete(case[part], 5, axis=1) for case in (light, real)))


def test_a_pandapower_that_asks_more_of_a_column_gets_the_real_tables(monkeypatch):
    expected = power_flow_case.read_case(net := solved("case33bw"), OPTIONS)
    monkeypatch.setattr(stand_ins, "_Column", lambda *_: None)
    np.testing.assert_array_equal(
        power_flow_case.read_case(net, OPTIONS).two_ports, expected.two_ports
    )
