"""`cross_validate`: how good the estimate is on one's own grid, judged by hidden meters."""

from typing import Any

import pandas as pd
from typing_extensions import Unpack

from ..errors import InputError
from ..estimation.options import AlgorithmName, Options
from ..nets.net import Net, require_net
from ..readings.series_table import has_times, read_snapshot_or_series
from ..readings.timeline import Alignment
from ..series.profiles import Profiles
from ..series.scheduling import Schedule
from ..validation.folds import FOLDS, Keep
from ..validation.hiding import Setup
from ..validation.result import CrossValidation
from ..validation.running import validate
from .option_types import EstimatorOptions
from .options import read_options, read_schedule, read_series_options, require_whole


def cross_validate(
    net: Net,
    readings: pd.DataFrame | None = None,
    folds: int = FOLDS,
    keep: Keep = None,
    *,
    algorithm: AlgorithmName = Options.algorithm,
    profiles: Profiles | None = None,
    align: Alignment = None,
    window: int = Schedule().window,
    n_jobs: int | None = None,
    **options: Unpack[EstimatorOptions],
) -> CrossValidation:
    """Test the estimate on your own grid, by hiding meters in turn and predicting their readings.

    A meter is all readings at one bus. It is hidden at all steps, and from a learned prior too. The
    net is left as it is.

    Args:
        net: The grid, as for the estimate.
        readings: A measurement table, which is a series if it has the column `time`. By default it
            is `net.measurement`.
        folds: The number of groups into which the meters are dealt. Each group takes one estimate.
            With 1, all meters are hidden at once.
        keep: The meters that are never hidden: bus indices, or True or False for each row of the
            readings. By default they are the meters at the sources, and at the transformers next to
            them.
        algorithm: As for `estimate_mc`. A series allows only the default.
        profiles: For a series, as for `estimate_mc_series`.
        align: For a series, as for `estimate_mc_series`.
        window: For a series, as for `estimate_mc_series`.
        n_jobs: The number of folds to run at once, as for joblib.
        **options: The other options of the estimate, such as `three_phase`, `prior` and `bad_data`.

    Returns:
        A `CrossValidation`, which prints as a few sentences and is true if the 95 % bands hold.

    Raises:
        InputError: If the options, the net or the readings cannot be used.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_by_share(true, 0.2)
        >>> net = mcse.simulation.operator_view(true, readings)
        >>> validation = mcse.cross_validate(net)
        >>> validation.summary.verdict["voltage"].item()
        'hold'
    """
    require_net(net)
    require_whole("folds", folds, 1)
    readings = net.get("measurement") if readings is None else readings
    given: dict[str, Any] = {"algorithm": algorithm, **options}
    is_series = has_times(readings)
    if is_series:
        prior = given.pop("prior", "auto")
        checked = read_series_options(given, window)
    elif profiles is not None or window != Schedule().window:
        raise InputError("profiles and window need readings with the column 'time'")
    else:
        checked = read_options(given)
        prior = checked.prior or "auto"
    schedule = read_schedule(window, n_jobs)
    table = read_snapshot_or_series(readings, align)
    setup = Setup(net, table, checked, prior, profiles, schedule if is_series else None)
    return validate(setup, int(folds), keep, schedule.n_jobs)
