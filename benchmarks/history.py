"""Learned priors on SimBench's profiles with PV, in one and three phases; the low rank; size."""

import copy
import itertools
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from cases import FIELD_GRIDS, as_built, customers, day_cases, field_case, grid, handed_over, solved
from peers import prepare_wls
from report import duration, peak_mib, seconds, table

import pandapower_mcse as mcse
from pandapower_mcse import simulation
from pandapower_mcse.prior import ratings

TIMES = pd.date_range("2016-01-01", periods=366 * 96, freq="15min")
P, Q, VM, CURRENT = (
    [f.format(x) for x in "abc"] for f in ("p_{}_mw", "q_{}_mvar", "vm_{}_pu", "i_{}_ka")
)
SEEDS, MOMENTS, LIVE = range(6), 8, 0.2


def long_table(times, buses, p, q, **more):
    cells = {
        "time": times.repeat(len(buses)),
        "element": np.tile(buses, len(times)),
        "std_dev": 2e-5,
    }
    cells |= {"element_type": "bus"} | {name: np.tile(x, len(times)) for name, x in more.items()}
    parts = [
        pd.DataFrame(cells | {"measurement_type": k, "value": x.ravel()})
        for k, x in (("p", p), ("q", q))
    ]
    return pd.concat(parts, ignore_index=True)


def four_weeks(net, profiles, generator):
    """And the day after. SimBench has few load profiles, so each load is shifted by whole weeks."""
    steps = 96 * generator.integers(120, 200) + np.arange(29 * 96)
    powers = {}
    for kind in "load", "sgen":
        count = len(net[kind])
        shift = 7 * 96 * generator.integers(-6, 7, count) * (kind == "load")
        factor = generator.lognormal(0, 0.3, count) * generator.lognormal(
            0, 0.1, (len(steps), count)
        )
        p, q = (
            profiles[kind, name].to_numpy()[steps[:, None] + shift, np.arange(count)]
            if (kind, name) in profiles
            else 0
            for name in ("p_mw", "q_mvar")
        )
        powers[kind] = factor * (p + 1j * q)
    return TIMES[steps], powers


def at_buses(net, powers):
    buses = customers(net)
    drawn = sum(
        sign * powers[k] @ (net[k].bus.to_numpy()[:, None] == buses.to_numpy())
        for k, sign in (("load", 1), ("sgen", -1))
    )
    return buses, drawn


def with_gains(powers):
    """As meters read these (steps, meters), each of which is off by 2 % for good."""
    p, q = np.random.default_rng(0).normal(1, 0.02, (2, powers.shape[1]))
    return p * powers.real + 1j * q * powers.imag


def with_usual_values(net, buses, past, step):
    """For WLS: each unread customer's mean and spread at this time of day."""
    alike = past[(np.arange(len(past)) - step + 1) % 96 <= 2]
    unread = ~buses.isin(net.measurement.element[net.measurement.element_type == "bus"])
    for kind, values in ("p", alike.real), ("q", alike.imag):
        spread = values.std(axis=0) + 0.1 * np.abs(values.mean(axis=0)) + 2e-5
        cells = {"element": buses, "value": values.mean(axis=0), "std_dev": spread}
        rows = pd.DataFrame(cells)[unread].assign(
            measurement_type=kind, element_type="bus", side=None
        )
        net.measurement = pd.concat((net.measurement, rows), ignore_index=True)
    return net


def simbench_year(name):
    net = simbench.get_simbench_net(name)
    profiles = simbench.get_absolute_values(net, True)
    net.storage = net.storage.iloc[:0]
    del net["profiles"]
    return net, profiles


def balanced(name):
    (rated, profiles), errors, inside, ranks = simbench_year(name), [], [], []
    for generator in map(np.random.default_rng, SEEDS):
        times, powers = four_weeks(rated, profiles, generator)
        buses, drawn = at_buses(rated, powers)
        past = with_gains(drawn[:-96])
        history = long_table(times[:-96], buses, past.real, past.imag)
        priors = [mcse.learn_prior(rated, history, rank=rank) for rank in (0, None)]
        live = generator.permutation(buses)[: round(LIVE * len(buses))]
        true = as_built(rated, generator)
        ranks.append(priors[1].rank)
        for step in 28 * 96 + generator.choice(96, MOMENTS, replace=False):
            for kind, power in powers.items():
                true[kind]["p_mw"], true[kind]["q_mvar"] = power[step].real, power[step].imag
            case = handed_over(
                true, simulation.readings_at(solved(true), live, seed=generator), rated
            )
            wls = with_usual_values(copy.deepcopy(case.net), buses, past, step)
            if not prepare_wls(wls)():
                continue
            errors.append([case.errors_of(wls)])
            for prior in "auto", *(one.at(times[step]) for one in priors):
                result = mcse.estimate_mc(case.net, prior=prior)
                errors[-1].append(case.errors_of(case.net))
            off = (case.net.res_line_est.i_ka - case.i_ka).abs()
            inside.append((off <= 1.96 * result.line_std.i_ka)[case.i_ka > 1e-4].mean())
    return name, *cells(errors), f"{min(ranks)} to {max(ranks)}", f"{np.mean(inside):.0%}"


def cells(errors):
    return [f"{voltage:.3f} / {current:.1f}" for voltage, current in np.mean(errors, axis=0)]


def three_phases(name):
    """Each small customer is on one phase, which its readings tell and the model does not."""
    (rated, profiles), errors, inside, ranks = simbench_year(name), [], [], []
    rated.ext_grid = rated.ext_grid.assign(
        s_sc_max_mva=100.0, rx_max=0.1, r0x0_max=0.1, x0x_max=1.0
    )
    for part in "r{}_ohm_per_km", "x{}_ohm_per_km", "c{}_nf_per_km":
        rated.line[part.format(0)] = rated.line[part.format("")] * (1 if part[0] == "c" else 4)
    zero = {"vk0_percent": rated.trafo.vk_percent, "vkr0_percent": rated.trafo.vkr_percent}
    rated.trafo = rated.trafo.assign(
        vector_group="Dyn", mag0_percent=100.0, mag0_rx=0.0, si0_hv_partial=0.9, **zero
    )
    for generator in map(np.random.default_rng, SEEDS):
        times, powers = four_weeks(rated, profiles, generator)
        buses, drawn = at_buses(rated, powers)
        share = np.eye(3)[generator.integers(3, size=len(buses))]
        share[np.abs(drawn).max(axis=0) > 0.01] = 1 / 3
        place, phase = np.nonzero(share)
        own = with_gains(drawn[:-96, place] * share[place, phase])
        history = long_table(
            times[:-96], buses[place], own.real, own.imag, phase=np.array(list("abc"))[phase]
        )
        priors = [mcse.learn_prior(rated, history, rank=rank) for rank in (0, None)]
        live = generator.permutation(buses)[: round(LIVE * len(buses))]
        true = as_built(rated, generator)
        true.load, true.sgen = true.load.iloc[:0], true.sgen.iloc[:0]
        for bus in buses:
            pp.create_asymmetric_load(true, bus)
        ranks.append(priors[1].rank)
        for step in 28 * 96 + generator.choice(96, MOMENTS // 2, replace=False):
            now = drawn[step, :, None] * share
            true.asymmetric_load[P], true.asymmetric_load[Q] = now.real, now.imag
            pp.runpp_3ph(true, numba=False, max_iteration=100)
            net = copy.deepcopy(rated)
            net.measurement = simulation.readings_at(true, live, three_phase=True, seed=generator)
            errors.append([])
            for prior in "auto", *(one.at(times[step]) for one in priors):
                result, truth = mcse.estimate_mc_3ph(net, prior=prior), true.res_line_3ph[CURRENT]
                off = (net.res_line_3ph_est[CURRENT] - truth).abs()
                voltage = (net.res_bus_3ph_est[VM] / true.res_bus_3ph[VM] - 1).abs().values.mean()
                errors[-1].append((100 * voltage, 100 * off.values.sum() / truth.values.sum()))
            inside.append((off <= 1.96 * result.line_std[CURRENT]).values[truth > 1e-4].mean())
    return (
        f"{name}, three phases",
        "",
        *cells(errors),
        f"{min(ranks)} to {max(ranks)}",
        f"{np.mean(inside):.0%}",
    )


def without_factors():
    """Each element gets the spread of its class factor for itself, and shares nothing."""
    mixing = ratings._mixing
    patches = {
        "_mixing": lambda *given: 1e-3 * mixing(*given),
        "spread_of": lambda role, *_: np.full(len(role), 0.84),
        "customers": SimpleNamespace(**vars(ratings.customers) | {"ACROSS_SPREAD": 0.1 / 0.84}),
    }
    return mock.patch.multiple(ratings, **patches)


def low_rank(name):
    cases, day = [field_case(name, seed) for seed in range(20)], day_cases(name, 0, 48)
    readings = pd.concat(case.net.measurement.assign(time=t) for t, case in enumerate(day))

    def snapshots(**options):
        return [
            [case.errors_of(case.net)] for case in cases if mcse.estimate_mc(case.net, **options)
        ]

    def series():
        found = mcse.estimate_mc_series(day[0].net, readings)
        return [
            [c.errors(found.res_bus["vm_pu"].loc[t], found.res_line["i_ka"].loc[t])]
            for t, c in enumerate(day)
        ]

    ours = snapshots(), snapshots(k=2), series()
    with without_factors():
        return name, *(cells(e)[0] for e in (*ours[:2], snapshots(), ours[2], series()))


def chunks(buses, days):
    """A day each. Noise is drawn once, so that making the chunks takes little of the time."""
    generator, usual = np.random.default_rng(0), 2e-3 + 1e-3 * np.sin(np.arange(96) / 15)[:, None]
    noise = generator.lognormal(0, 0.5, (96 + 366, len(buses)))
    day = long_table(TIMES[:96], buses, 0 * noise[:96], 0 * noise[:96])
    day = day.astype({"measurement_type": "category", "element_type": "category"})
    for number in range(days):
        p = (usual * noise[generator.permutation(len(noise))[:96]]).ravel()
        yield day.assign(time=day.time + pd.Timedelta(days=number), value=np.append(p, 0.3 * p))


def size(days):
    net = grid("case533mt x12")[0]
    buses, taken = customers(net)[:5000], []
    memory = peak_mib(
        lambda: taken.append(seconds(lambda: mcse.learn_prior(net, chunks(buses, days))))
    )
    count = 2 * 96 * days * len(buses)
    return (
        len(buses),
        days,
        f"{count / 1e6:.0f} million",
        duration(taken[0]),
        f"{1e9 * taken[0] / count:.0f} ns",
        f"{memory:.0f} MiB",
    )


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["errors", "rank", "size"]
    if "errors" in wanted:
        header = [
            "",
            "WLS with history",
            "ratings alone",
            "history, rank 0",
            "history",
            "rank",
            "currents in band",
        ]
        rows = itertools.chain(
            map(balanced, ("1-LV-rural2--2-sw", "1-LV-semiurb4--2-sw", "1-MV-rural--0-sw")),
            map(three_phases, ["1-LV-rural2--2-sw"]),
        )
        table("history", header, rows)
    if "rank" in wanted:
        header = ["", "snapshot", "k = 2", "no class factors", "series", "no class factors"]
        table("the low rank", header, map(low_rank, FIELD_GRIDS))
    if "size" in wanted:
        table(
            "size",
            ["customers", "days", "readings", "time", "each", "added memory"],
            map(size, (36, 365)),
        )
