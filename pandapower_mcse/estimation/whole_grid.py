"""Carries a fit of a grid without its passive buses over to the whole grid."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ..grid.passive_buses import PassiveBusReduction
from ..grid.state import Estimate
from ..linalg.arrays import Floats
from .fit import Alternative, Fit


def _carried(
    reduction: PassiveBusReduction, fit: Fit, others: Iterable[Alternative]
) -> list[Alternative]:
    state = reduction.whole_state(fit.state)
    changes = ((other, reduction.whole_state(fit.state + other.change) - state) for other in others)
    return [other._replace(change=change) for other, change in changes]


def _rivals(reduction: PassiveBusReduction, fit: Fit) -> list[Alternative]:
    return _carried(reduction, fit, fit.rivals())


def whole_estimate(fit: Fit, estimate: Estimate) -> Estimate:
    """Return an estimate of the fit's grid, with a voltage for every node."""
    reduction = fit.model.applied_reduction
    return reduction.whole_estimate(estimate) if reduction else estimate


def on_whole_grid(fit: Fit) -> Fit:
    """Return the fit with a state and rows for every node, at the cost of one solve."""
    model = fit.model.whole
    if model is None:
        return fit
    reduction = model.workspace.reduction
    assert reduction is not None
    errors = fit.equations.model_errors
    passive_balances = np.zeros(model.equations.model_errors.start - errors.start)
    whole_spread, spread = (of.equations.grid.model_errors.parameters.spread for of in (model, fit))
    wider = (whole_spread / spread[reduction.errors]) ** 2

    def by_row(values: Floats, factor: Floats | float) -> Floats:
        of_errors = factor * values[errors][reduction.errors]
        parts = passive_balances, values[: errors.start], of_errors, values[errors.stop :]
        return np.concatenate(parts)

    whole = replace(
        fit,
        model=model,
        shift=None if fit.shift is None else by_row(fit.shift, 1.0),
        model_variance=wider * fit.model_variance[reduction.errors],
        alternatives=tuple(_carried(reduction, fit, fit.alternatives)),
        rivals=partial(_rivals, reduction, fit),
    )
    linear = model.equations.linearise(reduction.whole_state(fit.state), fit.readings)
    whole.solve(linear, by_row(fit.variance, wider))
    # The solve is for the multipliers. In a series it has the error bars' variances, and strays.
    whole.state = linear.state
    whole.factors = fit.factors
    return whole
