"""One moment that stands for many steps: each sensor's mean over them.

Loads are off their ratings for good, so the steps are no independent evidence. Their mean is one
piece of evidence with the right weight: meter noise averages out in it, and what lasts does not.
"""

import numpy as np

from ..grid.configuration import Readings
from ..linalg.arrays import Bools, Floats, Ints
from ..series.sensor_history import SensorHistory

_RANK = 2
_SWEEPS = 8
_LEAST_STEPS_FOR_PARTS = 16
_LASTING = 0.12  # the share of a meter's std_dev that is taken not to average out


def common_signals(history: SensorHistory, steps: int) -> Floats:
    """(steps, rank): what the sensors have in common, by completing their matrix over time."""
    sensor = history.sensor
    step = history.step
    count = np.bincount(sensor)
    value = history.value - (np.bincount(sensor, history.value) / count)[sensor]
    value = value / np.sqrt(np.bincount(sensor, value**2 + history.noise) / count + 1e-100)[sensor]
    signals = np.random.default_rng(0).standard_normal((steps, min(_RANK, steps // 6)))
    if not signals.size:
        return signals
    for _ in range(_SWEEPS):
        design = np.column_stack((np.ones(steps), signals))
        fitted = _regression(sensor, design[step], value, len(count))
        signals = _regression(step, fitted[sensor, 1:], value - fitted[sensor, 0], steps)
        # Turned so that the first explains the most.
        weighted = (signals - signals.mean(axis=0)) @ np.linalg.qr(fitted[:, 1:])[1].T
        signals = np.linalg.svd(weighted, full_matrices=False)[0] * np.sqrt(steps)
    return signals


def _regression(
    group: Ints, design: Floats, value: Floats, count: int, ridge: Floats | float = 0.1
) -> Floats:
    """(count, columns of the design): a ridge regression for each group."""
    size = design.shape[1]
    gram = [np.bincount(group, a * b, count) for a in design.T for b in design.T]
    moment = np.stack([np.bincount(group, a * value, count) for a in design.T], axis=1)
    matrix = np.stack(gram, axis=1).reshape(count, size, size) + ridge * np.eye(size)
    return np.linalg.solve(matrix, moment[..., None])[..., 0]


def parts(signals: Floats, during: Bools) -> list[Bools]:
    """Masks of steps: all these; then those at each end of the main signal, such as noon and
    evening.

    Load and generation may cancel in the mean, and a flaw shows only where power flows.
    """
    if during.sum() < _LEAST_STEPS_FOR_PARTS:
        return [during]
    low, high = np.quantile(signals[during, 0], (0.25, 0.75))
    return [during, during & (signals[:, 0] <= low), during & (signals[:, 0] >= high)]


def mean_readings(history: SensorHistory, signals: Floats, during: Bools) -> Readings:
    """Each sensor's mean over the steps `during`. What it missed is filled in from the signals."""
    used = during[history.step] & (history.noise < np.inf)
    sensor = history.sensor[used]
    value = history.value[used]
    count = history.sensor.max() + 1
    design = np.column_stack((np.ones(len(signals)), signals - signals[during].mean(axis=0)))
    design = design[history.step[used]]
    seen = np.bincount(sensor, minlength=count)
    ridge = np.append(1e-12, np.full(signals.shape[1], 0.3))
    at_least_one = np.maximum(seen, 1)
    noise = np.bincount(sensor, history.noise[used], count) / at_least_one
    for _ in range(3):  # outliers are pulled in
        fitted = _regression(sensor, design, value, count, ridge)
        residual = value - np.sum(design * fitted[sensor], axis=1)
        scatter = np.bincount(sensor, residual**2, count) / np.maximum(seen - design.shape[1], 1)
        reach = 3 * np.sqrt(np.maximum(scatter, noise))[sensor]
        value = value - residual + np.clip(residual, -reach, reach)
    missed = np.maximum(1 - seen / during.sum(), 0)
    lasting = np.where(seen > 1, _LASTING**2, 0)
    variance = noise * (1 / at_least_one + lasting) + 2 * scatter * missed / at_least_one
    return Readings(fitted[:, 0], np.where((seen >= min(during.sum(), 4)), variance, np.inf))
