"""Rated grids with few meters: errors and times beside the peers, and how far error bars hold."""

import copy

import numpy as np
from cases import FIELD_GRIDS, field_case
from peers import prepare_af_wls, prepare_wls
from report import duration, seconds, table

from pandapower_mcse import estimate_mc

SEEDS = range(40)


def _errors_and_seconds(case, prepare):
    net = copy.deepcopy(case.net)
    call = prepare(net)
    return (*case.errors_of(net), seconds(call)) if call() else (np.nan,) * 3


def accuracy(name):
    cases, row = [field_case(name, seed) for seed in SEEDS], [name]
    for prepare in (lambda net: lambda: estimate_mc(net)), prepare_wls, prepare_af_wls:
        runs = np.array([_errors_and_seconds(case, prepare) for case in cases])
        voltage, current = np.nanmean(runs[:, :2], axis=0)
        failed = np.isnan(runs[:, 0]).sum()
        text = f"{voltage:.3f} / {current:.1f}, {duration(np.nanmedian(runs[:, 2]))}"
        row.append(text + f" ({failed} fail)" * bool(failed))
    return row


def trust(name):
    shares = []
    for seed in SEEDS:
        case = field_case(name, seed, share=0.3)
        net, result = case.net, estimate_mc(case.net)
        voltage = (net.res_bus_est.vm_pu - case.vm_pu).abs() <= 1.96 * result.bus_std.vm_pu
        current = (net.res_line_est.i_ka - case.i_ka).abs() <= 1.96 * result.line_std.i_ka
        wrong = net.measurement.query("measurement_type == 'v'").sample(random_state=seed).index[0]
        net.measurement.loc[wrong, "value"] += 0.05
        found = estimate_mc(net).residuals.bad[wrong]
        shares.append(
            (voltage.mean(), current[case.i_ka > 1e-5].mean(), result.residuals.bad.mean(), found)
        )
    return name, *(f"{share:.1%}" for share in np.mean(shares, axis=0))


if __name__ == "__main__":
    table(
        "accuracy",
        ["", "estimate_mc", "WLS, pseudo-measurements", "af-wls"],
        map(accuracy, FIELD_GRIDS),
    )
    header = ["", "voltages in band", "currents in band", "false alarms", "0.05 p.u. errors found"]
    table("trust", header, map(trust, FIELD_GRIDS))
