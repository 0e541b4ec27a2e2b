"""Finds the values of the trade's formats that any file of a call withdraws or replaces."""

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools
from .sheets import Notes, Sheet


def void_rows(sheets: list[Sheet], withdrawn: set[str], notes: Notes) -> list[Bools]:
    """Returns for each sheet the rows that no longer hold. `withdrawn` names cancelled messages."""
    records = pd.concat([sheet.records for sheet in sheets], ignore_index=True) if sheets else None
    if absent := sorted(withdrawn - set(() if records is None else records.message.unique())):
        notes.remarks.append(
            f"the files cancel the messages {quoted(absent, 5)}, which give no listed tag here. "
            "Discard what was read from them before"
        )
    if records is None:
        return []
    is_withdrawn = records.message.isin(withdrawn)
    versions = records.version.mask(is_withdrawn)
    is_replaced = pd.Series(False, records.index)
    if versions.nunique() > 1:
        keys = [records.meter, records.channel, records.period]
        is_replaced = versions < versions.groupby(keys, dropna=False).transform("max")
    notes.skipped["values of cancelled messages"] += int(is_withdrawn.sum())
    notes.skipped["values that a later version replaces"] += int(is_replaced.sum())
    ends = np.cumsum([len(sheet.records) for sheet in sheets])
    return np.split((is_withdrawn | is_replaced).to_numpy(), ends[:-1])
