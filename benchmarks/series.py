"""A day of gappy readings: jointly, against step by step; and ten days against one."""

import copy
from functools import partial

import numpy as np
import pandas as pd
from cases import FIELD_GRIDS, day_cases
from peers import prepare_wls
from report import duration, seconds, table

from pandapower_mcse import estimate_mc, estimate_mc_series


def compare(name):
    cases = day_cases(name, seed=0)
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(cases))
    jointly = partial(estimate_mc_series, cases[0].net, readings)
    result, errors, wls_seconds, inside = jointly(), [], 0.0, []
    vm_pu, i_ka, std = result.res_bus["vm_pu"], result.res_line["i_ka"], result.bus_std["vm_pu"]
    for t, case in enumerate(cases):
        alone, wls = copy.deepcopy(case.net), copy.deepcopy(case.net)
        estimate_mc(alone)
        call = prepare_wls(wls)
        wls_seconds += seconds(call)
        if len(wls.res_bus_est) and wls.res_bus_est.vm_pu.notna().any():
            errors.append(
                (case.errors(vm_pu.loc[t], i_ka.loc[t]), case.errors_of(alone), case.errors_of(wls))
            )
        inside.append(((vm_pu.loc[t] - case.vm_pu).abs() <= 1.96 * std.loc[t]).mean())
    longer = pd.concat(readings.assign(time=readings.time + 96 * day) for day in range(10))
    one = np.median([seconds(jointly) for _ in range(5)])
    ten = np.median([seconds(partial(estimate_mc_series, cases[0].net, longer)) for _ in range(3)])
    figures = (f"{voltage:.3f} / {current:.1f}" for voltage, current in np.mean(errors, axis=0))
    return (
        name,
        *figures,
        f"{np.mean(inside):.1%}",
        duration(one),
        f"{wls_seconds / one:.0f}",
        f"{ten / one:.1f}",
    )


if __name__ == "__main__":
    header = ["", "jointly", "estimate_mc each step", "WLS each step", "voltages in band", "a day"]
    table(
        "series", [*header, "times faster than WLS", "ten days over one"], map(compare, FIELD_GRIDS)
    )
