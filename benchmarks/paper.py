"""The paper's Tables I to III, and sweeps over k, lam and FAD. Cells are voltage MAPE in %."""

import argparse
import copy
from functools import cache

import numpy as np
from cases import paper_case
from peers import prepare_af_wls, prepare_wls
from report import duration, seconds, table

from pandapower_mcse import InputError, estimate_mc

GRIDS = "case141", "case533mt"
STATED = {"prior": None, "refine": False}
FORMS = {"default": {}, "as stated": STATED}
PEERS = {"flat voltage": None, "WLS, pseudo-measurements": prepare_wls, "af-wls": prepare_af_wls}
case_of = cache(paper_case)


def _run(case, method, options) -> tuple[float, float, str]:
    """MAPE, seconds, and a remark. The MAPE is NaN where there is no estimate."""
    net = copy.deepcopy(case.net)
    if method == "flat voltage":
        return case.errors(1.0, 0.0)[0], 0.0, ""
    if method in PEERS:
        call = PEERS[method](net)
        return (case.errors_of(net)[0], seconds(call), "") if call() else (np.nan, 0.0, "fails")
    try:
        result = estimate_mc(net, method, time_limit=arguments.time_limit, **options)
    except InputError:
        return np.nan, 0.0, "refused: too large"
    if not result:
        return np.nan, result.timings["total"], result.status.replace("_", " ")
    remark = "" if result.gap is None else f"{result.gap:.4f}"
    return case.errors_of(net)[0], result.timings["total"], remark


def cell(grid, method, fad=0.32, timed=False, slow=False, **options) -> str:
    seeds = range(arguments.slow_seeds if slow else arguments.seeds)
    mape, taken, remarks = zip(*(_run(case_of(grid, seed, fad), method, options) for seed in seeds))
    solved = np.isfinite(mape)
    if not solved.any():
        return remarks[0]
    text = f"{np.nanmean(mape):.2f}"
    if timed and method != "flat voltage":
        text += f", {duration(np.median(np.array(taken)[solved]))}"
    if method == "pfpcmc-s2":
        text += f", gap {np.mean([float(r) for r, ok in zip(remarks, solved) if ok]):.1%}"
    return text + f" ({solved.sum()} of {len(seeds)} solved)" * (not solved.all())


def methods():
    """Tables I and II."""
    plan = [
        ("mc", "mc", {}),
        ("M1", "mcse", {}),
        ("M2", "pcmc", {}),
        ("S1", "pfpcmc-s1", {}),
        ("S1, d = 5", "pfpcmc-s1", {"d": 5}),
        ("S1, first seeds", "pfpcmc-s1", {"slow": True}),
        ("S2, first seeds", "pfpcmc-s2", {"slow": True}),
        *((name, name, {}) for name in PEERS),
    ]
    for label, method, options in plan:
        yield (
            label,
            *(
                ""
                if form and method in PEERS
                else cell(
                    grid,
                    method,
                    timed=True,
                    **form,
                    **options,
                    **({"n_d": n_d} if "d" in options else {}),
                )
                for grid, n_d in zip(GRIDS, (700, 2000))
                for form in FORMS.values()
            ),
        )


def literal_cone():
    full = {"cone": "full", "solver": "SCS"}
    for label, method, options in (
        ("S1, default", "pfpcmc-s1", {}),
        ("M1 as stated, SCS", "mcse", full | STATED),
        ("M1 on the smaller prepared matrix, SCS", "mcse", full),
        ("M1 as stated, Clarabel", "mcse", full | STATED | {"solver": "CLARABEL", "slow": True}),
        ("M2 as stated, SCS", "pcmc", full | STATED | {"slow": True}),
    ):
        yield label, cell("case141", method, timed=True, **options)


def near_s2():
    """One or two options away from S2 as the paper states it."""
    raw = STATED | {"node_limit": 1}
    for label, options in (
        ("the default prior", {"refine": False}),
        ("raw, k = 2", raw | {"k": 2}),
        ("raw, k = 3", raw | {"k": 3}),
    ):
        yield label, *(cell(grid, "pfpcmc-s2", timed=True, **options) for grid in GRIDS)


def building():
    for grid, n_d in zip(GRIDS, (700, 2000)):
        for label, blocks in ("exact", {}), (f"d = 5, n_d = {n_d}", {"d": 5, "n_d": n_d}):
            net = copy.deepcopy(case_of(grid, 0).net)
            timings = estimate_mc(net, solver="CLARABEL", lam=0.1, **blocks, **STATED).timings
            yield grid, label, duration(timings["build"]), duration(timings["solve"])


def sweep(values, settings):
    for grid in GRIDS:
        for label, method, options in settings:
            yield f"{grid}, {label}", *(cell(grid, method, **options, **one) for one in values)


def main() -> None:
    estimate_mc(copy.deepcopy(case_of("case141", 0).net), "mcse")  # loads and compiles
    s1 = [(name, "pfpcmc-s1", form) for name, form in FORMS.items()]
    lams, fads, counts = (0.001, 0.01, 0.1, 1, 10), (0.1, 0.2, 0.3, 0.4, 0.5, 0.6), (500, 700, 900)
    tolerant = [("as stated, omega = 1", "pfpcmc-s1", {"omega": 1, **STATED})]
    peers = [(name, name, {}) for name in PEERS]
    blocks = (
        (d, *(cell("case141", "pfpcmc-s1", timed=True, d=d, n_d=n, **STATED) for n in counts))
        for d in (3, 5, 7)
    )
    tables = {
        "methods": (["", *(f"{grid}, {form}" for grid in GRIDS for form in FORMS)], methods()),
        "cone": (["", "case141"], literal_cone()),
        "s2": (["", *GRIDS], near_s2()),
        "building": (["", "blocks", "build", "solve"], building()),
        "blocks": (["d", *(f"n_d = {n}" for n in counts)], blocks),
        "k": (["k", *range(1, 6)], sweep([{"k": k} for k in range(1, 6)], s1)),
        "lam": (["lam", *lams], sweep([{"lam": lam} for lam in lams], s1 + tolerant)),
        "fad": (["FAD", *fads], sweep([{"fad": fad} for fad in fads], s1 + peers)),
    }
    for name in arguments.only or tables:
        table(name, *tables[name])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--slow-seeds", type=int, default=3, help="for runs to the time limit")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each run")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=["methods", "cone", "s2", "building", "blocks", "k", "lam", "fad"],
    )
    arguments = parser.parse_args()
    main()
