"""Finds the values of the trade's formats that any file of a call withdraws or replaces."""

import numpy as np
import pandas as pd

from ..errors import quoted
from ..linalg.arrays import Bools
from .sheets import Notes, Sheet


def void_rows(sheets: list[Sheet], withdrawn: set[str], notes: Notes) -> list[Bools]:
    """Return for each sheet the rows that no longer hold. `withdrawn` names cancelled messages."""
    messages = {message for sheet in sheets for message in sheet.records.message.unique()}
    if absent := sorted(withdrawn - messages):
        notes.remarks.append(
            f"the files cancel the messages {quoted(absent, 5)}, which are not among them. "
            "Discard whatever was read from those before"
        )
    if not sheets:
        return []
    records = pd.concat([sheet.records for sheet in sheets], ignore_index=True)
    is_withdrawn = records.message.isin(withdrawn)
    versions = records.version.mask(is_withdrawn)
    latest = versions.groupby([records.meter, records.channel, records.period]).transform("max")
    is_replaced = versions < latest
    notes.skipped["values of cancelled messages"] += int(is_withdrawn.sum())
    notes.skipped["values that a later version replaces"] += int(is_replaced.sum())
    ends = np.cumsum([len(sheet.records) for sheet in sheets])
    return np.split((is_withdrawn | is_replaced).to_numpy(), ends[:-1])
