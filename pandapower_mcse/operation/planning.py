"""From a net to the table of its next meters."""

import numpy as np
import pandas as pd

from ..analysis.snapshot import screened_fit
from ..analysis.uncertainty import Posterior
from ..errors import InputError, counted, warn
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..nets.net import Net
from ..readings.preparation import read_for_planning
from .candidates import MeterRequest, NewMeter, accuracy_targets, read_candidates, read_targets
from .placement import Choice, choose_meters
from .sufficiency import enough_meters


def _table(meters: list[NewMeter], choice: Choice, name: str) -> pd.DataFrame:
    """Tabulate the chosen meters. `name` is the column for the root of the choice's variances."""
    index = pd.RangeIndex(1, len(choice.meters) + 1)
    table = pd.DataFrame([meters[i] for i in choice.meters], index, NewMeter._fields)
    root = np.sqrt(choice.variance)
    gain = 100 * (1 - root[1:] / np.maximum(root[:-1], 1e-300))
    return table.assign(
        **{f"{name}_before": root[:-1], f"{name}_after": root[1:]}, gain_percent=gain
    )


def _until_enough(meters: list[NewMeter], choice: Choice, most: int) -> pd.DataFrame:
    table = _table(meters, choice, "band")
    table.attrs["reached"] = bool(choice.variance[-1] <= 1)
    if not table.attrs["reached"]:
        cause = f"count allows {most}" if len(table) == most else "no other candidate helps"
        warn(
            f"the accuracy is not reached: with {counted(len(table), 'new meter')}, the widest "
            f"band is {np.sqrt(choice.variance[-1]):.3g} times what was asked for, and {cause}"
        )
    return table


def plan_meters(net: Net, options: Options, request: MeterRequest) -> pd.DataFrame:
    """Return the table that `suggest_meters` returns."""
    reader, _, readings = read_for_planning(net, options)
    network = reader.configuration.network
    meters, candidates = read_candidates(reader.configuration, request)
    if request.until:
        targets = accuracy_targets(network, request.until, request.confidence)
    else:
        targets = read_targets(network, request.objective)

    model = GaussianModel.of(reader.configuration, reader.ratings_with(options.prior))
    fit = screened_fit(best_fit(model, readings, options.iteration), options).fit
    if fit.failure:
        raise InputError(f"meters cannot be placed without an estimate: {fit.failure}")
    if request.until:
        choice = enough_meters(Posterior(fit), targets, candidates, request.count)
        return _until_enough(meters, choice, request.count)

    choice = choose_meters(Posterior(fit), targets, candidates, request.count)
    if len(choice.meters) < request.count:
        warn(
            f"only {len(choice.meters)} of the candidates can take a new meter, not {request.count}"
        )
    return _table(meters, choice, "std")
