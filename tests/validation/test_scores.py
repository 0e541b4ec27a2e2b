"""The test of the bands keeps its own promise, on errors whose law is known."""

import numpy as np
import pandas as pd
import pytest

from pandapower_mcse.validation.scores import _verdict


def _verdicts(meters, steps, lasting, scale=1.0, common=0.0, trials=200):
    """Gaussian errors, of which these shares of the variance go by meter and by step."""
    generator = np.random.default_rng(0)
    place, step = (index.ravel() for index in np.indices((meters, steps)))
    verdicts = []
    for _ in range(trials):
        error = np.sqrt(1 - lasting - common) * generator.standard_normal(meters * steps)
        error += np.sqrt(lasting) * generator.standard_normal(meters)[place]
        error += np.sqrt(common) * generator.standard_normal(steps)[step]
        cells = {"place": place, "step": step, "error": scale * error, "std_dev": 1.0}
        verdicts.append(_verdict(pd.DataFrame(cells)))
    return pd.Series(verdicts)


@pytest.mark.parametrize(
    ("meters", "steps", "lasting", "common"),
    [
        (16, 48, 0.9, 0),
        (5, 1, 0, 0),
        (40, 1, 0, 0),
        (6, 96, 1, 0),
        (30, 8, 0.1, 0.8),
        (3, 48, 1, 0),
    ],
)
def test_right_bands_are_seldom_refused(meters, steps, lasting, common):
    verdicts = _verdicts(meters, steps, lasting, common=common)
    assert (verdicts == "too narrow").mean() <= 0.05 and (verdicts == "too wide").mean() <= 0.03


def test_bands_that_are_off_by_three_times_are_found():
    assert (_verdicts(16, 48, 0.9, scale=3) == "too narrow").mean() > 0.97
    assert (_verdicts(16, 48, 0.9, scale=1 / 3) == "too wide").mean() > 0.9


def test_many_steps_count_where_errors_do_not_last():
    assert (_verdicts(6, 96, 0.0, scale=1.4) == "too narrow").mean() > 0.95
    assert (_verdicts(6, 96, 1.0, scale=1.4) == "too narrow").mean() < 0.15
