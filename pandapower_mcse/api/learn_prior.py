"""`learn_prior`: what each customer usually does, from weeks of readings."""

from collections.abc import Iterable

import pandas as pd

from ..history.common_factors import RANKS
from ..history.layout import read_layout
from ..history.learned_prior import LearnedPrior
from ..history.load_profiles import LoadProfiles
from ..nets.net import Net
from ..readings.timeline import read_zone
from .options import require_whole


def learn_prior(
    net: Net,
    history: pd.DataFrame | Iterable[pd.DataFrame],
    *,
    timezone: str | None = None,
    rank: int | None = None,
) -> LearnedPrior:
    """Learn from past readings what each customer usually draws at each time of the week.

    It learns each customer's daily and weekly shape, its spread, and what customers have in common.
    The result serves as the option `prior` of the estimates, in place of the ratings.

    Args:
        net: The grid, switched as it was during the history.
        history: A table of readings with the column `time`, or chunks of it in order of time.
            Readings of `p` and `q` count: at buses, at elements, and at the heads of feeders. Give
            two weeks or more.
        timezone: The customers' local time zone, if the times are in another, such as UTC.
        rank: The number of factors that all customers share, up to 8. By default it is the number
            that predicts held-out days best.

    Returns:
        A `LearnedPrior`.

    Raises:
        InputError: If the input cannot be used, or if no customer has two hours of readings of `p`.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
        >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
        ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
        ... )
        >>> mcse.learn_prior(net, history)
        <LearnedPrior of 1 of 84 elements, rank 0, up to 2026-03-15>
    """
    if rank is not None:
        require_whole("rank", rank, 0, max(RANKS))
    layout = read_layout(net)
    profiles = LoadProfiles(layout.sizes, None if rank is None else int(rank))
    return LearnedPrior(layout, profiles, read_zone(timezone)).update(history)
