"""Carries what was learned over to a net that has changed."""

import numpy as np

from ..errors import listing
from ..readings.identities import find_rows, names_of
from .layout import HistoryLayout
from .load_profiles import LoadProfiles


def carry_over(profiles: LoadProfiles, old: HistoryLayout, new: HistoryLayout) -> list[str]:
    """Keep the customers whose meter still covers the same elements. Return what has changed."""
    new_position = find_rows(old.elements, new.elements)
    old_position = find_rows(new.elements, old.elements)
    spans = []
    customers = []
    for customer, (first, last, phase) in enumerate(profiles.spans.tolist()):
        elements = new_position[first:last]
        if elements.min() >= 0 and np.ptp(elements) == len(elements) - 1:
            spans.append((elements.min(), elements.max() + 1, phase))
            customers.append(customer)
    # A span that is no meter's could cut across those that are.
    whole = np.array(spans, np.int64).reshape(-1, 3)
    fits = find_rows(whole[:, :2], np.unique(new.spans, axis=0)) >= 0
    count = len(profiles.spans)
    profiles.sizes = np.where(old_position >= 0, old.sizes[old_position], new.sizes)
    profiles.rearrange(whole[fits], np.array(customers, np.int64)[fits])

    elements_by_change = {
        "removed or moved": old.elements[new_position < 0],
        "new": new.elements[old_position < 0],
    }
    changes = [
        f"{word}: {listing(names_of(rows))}"
        for word, rows in elements_by_change.items()
        if len(rows)
    ]
    if lost := count - fits.sum():
        changes.append(f"the history of {lost} of {count} customers no longer applies")
    return changes
