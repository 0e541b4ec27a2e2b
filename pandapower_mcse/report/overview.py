"""Which rows of the ranking the page's tables show."""

import numpy as np
import pandas as pd

from .gathering import Report

SHOWN_ROWS = 10  # of a table on the page
POSSIBLE = 0.05  # the probability from which a broken limit is told of
_MOST_SUBSTATIONS = 300


def by_district(report: Report) -> pd.DataFrame:
    """Return the worst row of each substation and, below it, of each of its feeders, worst first.

    It has the further columns `substation`, and `is_feeder`.
    """
    districts = report.drawing.districts
    ranking = report.ranking[report.ranking["district"] >= 0]
    ranking = ranking.assign(substation=districts.substation[ranking["district"]])
    substations = ranking.drop_duplicates("substation").head(_MOST_SUBSTATIONS)
    feeders = ranking[ranking["district"] != ranking["substation"]].drop_duplicates("district")
    # A lone feeder would only repeat its substation's row.
    feeders = feeders[feeders.duplicated("substation", keep=False)]
    rows = pd.concat([substations.assign(is_feeder=False), feeders.assign(is_feeder=True)])
    rank = pd.Index(substations["substation"]).get_indexer(rows["substation"])
    return rows[rank >= 0].iloc[np.argsort(rank[rank >= 0], kind="stable")]


def worst_elements(report: Report, buses: bool) -> pd.DataFrame:
    """Return the buses or branches that may break a limit, and at least three.

    Each district has its share of the rows, so that no street fills the table.
    """
    rows = report.ranking[(report.ranking["element_type"] == "bus") == buses]
    at_risk = rows["district"][rows["probability"] >= POSSIBLE].nunique()
    most = max(SHOWN_ROWS // at_risk, 1) if at_risk else 1
    spread = rows[rows.groupby("district").cumcount() < most]
    count = max(int(np.sum(spread["probability"] >= POSSIBLE)), 3)
    return spread.head(min(count, SHOWN_ROWS))
