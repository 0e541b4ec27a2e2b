"""Adds the elements' names to tables for people."""

import pandas as pd

from ..nets.net import Net
from ..readings.cells import spelling


def with_names(net: Net, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of these rows with the column "name" after "element"."""
    places = zip(rows["element_type"], rows["element"])
    names = [spelling(net[table].get("name", {}).get(element)) for table, element in places]
    rows = rows.copy()
    rows.insert(rows.columns.get_loc("element") + 1, "name", names)
    return rows
