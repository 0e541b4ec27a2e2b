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
    """Learn each customer's daily and weekly shape, its spread, and what moves together.

    Args:
        history: The long table of `estimate_mc_series`, or chunks of it in order of time. Readings
            of p and q count: at buses, at elements, and at the heads of feeders.
        timezone: The clock that customers live by, where the times are in another, such as UTC.
        rank: The number of common factors. By default the one that predicts held-out days best.
    """
    if rank is not None:
        require_whole("rank", rank, 0, max(RANKS))
    layout = read_layout(net)
    profiles = LoadProfiles(layout.sizes, None if rank is None else int(rank))
    return LearnedPrior(layout, profiles, read_zone(timezone)).update(history)
