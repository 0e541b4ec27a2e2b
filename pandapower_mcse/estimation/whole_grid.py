"""Carries a fit of a grid without its joints over to the whole grid."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..grid.joints import WithoutJoints
from ..grid.state import Estimate
from .fit import Alternative, Fit


def _carried(joints: WithoutJoints, fit: Fit, others: Iterable[Alternative]) -> list[Alternative]:
    state = joints.whole_state(fit.state)
    changes = ((other, joints.whole_state(fit.state + other.change) - state) for other in others)
    return [other._replace(change=change) for other, change in changes]


def _rivals(joints: WithoutJoints, fit: Fit) -> list[Alternative]:
    return _carried(joints, fit, fit.rivals())


def whole_estimate(fit: Fit, estimate: Estimate) -> Estimate:
    """An estimate of the fit's grid, with a voltage for every node."""
    joints = fit.model.eliminated_joints
    return joints.whole_estimate(estimate) if joints else estimate


def on_whole_grid(fit: Fit) -> Fit:
    """The same fit with a state and rows for every node, at the cost of one solve."""
    model = fit.model.whole
    if model is None:
        return fit
    joints = model.workspace.joints
    assert joints is not None
    balances_of_joints = np.zeros(model.equations.height - fit.equations.height)
    whole = replace(
        fit,
        model=model,
        shift=None if fit.shift is None else np.concatenate((balances_of_joints, fit.shift)),
        alternatives=tuple(_carried(joints, fit, fit.alternatives)),
        rivals=partial(_rivals, joints, fit),
    )
    linear = model.equations.linearise(joints.whole_state(fit.state), fit.readings)
    whole.solve(linear, np.concatenate((balances_of_joints, fit.variance)))
    # The solve is for the multipliers. In a series it has the error bars' variances, and strays.
    whole.state = linear.state
    whole.factors = fit.factors
    return whole
