"""A series' table takes the times that an export may have, and keeps their offsets."""

import pandas as pd
import pytest

from pandapower_mcse import InputError
from pandapower_mcse.readings.timeline import read_times


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("02.03.2026 14:15", "2026-03-02 14:15:00"),
        ("2 Mar 2026 2:15 pm", "2026-03-02 14:15:00"),
        ("2026-03-02 24:00", "2026-03-03 00:00:00"),
        ("2026.03.02 14", "2026-03-02 14:00:00"),
        ("1970-01-01 00:15", "1970-01-01 00:15:00"),
        ("2026-03-02T14-05", "2026-03-02 14:00:00-05:00"),
        ("20260302T141500.5Z", "2026-03-02 14:15:00.500000+00:00"),
        ("2026-03-02 14:15:00.123456789-03:30", "2026-03-02 14:15:00.123456789-03:30"),
    ],
)
def test_a_time_as_it_is_spelled(text, time):
    assert str(read_times(pd.Index([text]), "time")[1][0]) == time


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("03/02/2026", "the day or the month may come first"),
        ("2026-03-02 14-15", "not a known form of date and time"),
        ("2026-03-02 14:15+99:00", "no offset of a zone"),
    ],
)
def test_a_refusal_names_no_option_that_a_series_lacks(text, cause):
    with pytest.raises(InputError, match=f"{cause}. Write it as in 2026-03-02 14:15"):
        read_times(pd.Index([text]), "time")
