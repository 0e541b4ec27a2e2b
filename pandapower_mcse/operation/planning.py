"""From a net to the table of its next meters."""

import numpy as np
import pandas as pd

from ..analysis.snapshot import screened_fit
from ..analysis.uncertainty import Posterior
from ..errors import InputError, warn
from ..estimation.gaussian import GaussianModel
from ..estimation.optima import best_fit
from ..estimation.options import Options
from ..nets.net import Net
from ..readings.preparation import read_for_planning
from .candidates import MeterRequest, NewMeter, read_candidates, read_targets
from .placement import choose_meters


def plan_meters(net: Net, options: Options, request: MeterRequest) -> pd.DataFrame:
    """The table that `suggest_meters` returns."""
    reader, _, readings = read_for_planning(net, options)
    configuration = reader.configuration
    meters, candidates = read_candidates(configuration, request)
    targets = read_targets(configuration.network, request.objective)

    model = GaussianModel(configuration, reader.ratings_with(options.prior))
    fit = screened_fit(best_fit(model, readings, options.iteration), options).fit
    if fit.failure:
        raise InputError(f"meters cannot be placed without an estimate: {fit.failure}")
    choice = choose_meters(Posterior(fit), targets, candidates, request.count)

    count = len(choice.meters)
    if count < request.count:
        warn(f"only {count} of the candidates can take a new meter, not {request.count}")
    table = pd.DataFrame(
        [meters[i] for i in choice.meters], pd.RangeIndex(1, count + 1), NewMeter._fields
    )
    std = np.sqrt(choice.variance)
    gain = 100 * (1 - std[1:] / np.maximum(std[:-1], 1e-300))
    return table.assign(std_before=std[:-1], std_after=std[1:], gain_percent=gain)
