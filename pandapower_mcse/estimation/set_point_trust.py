"""How far a fit trusts each set point, before the readings have spoken for or against it."""

from typing import NamedTuple

import numpy as np

from ..grid.configuration import ReactiveLimits, Readings
from ..grid.equations import Equations
from ..grid.set_points import (
    INFEED_ANGLE,
    REACTIVE_LIMIT,
    REFERENCE_ANGLE,
    REGULATOR,
    SOURCE,
    UNBALANCE,
)
from ..linalg.arrays import Bools, Floats, Ints
from ..prior.tails import MEAN_VARIANCE

EXACT_SET_POINT = 1e-12  # the variance of a set point that is taken as exact
_VAGUE = 0.1  # p.u.; a reading with such a std_dev does not replace a set point


class FitTerms(NamedTuple):
    """The terms that a fit uses beside the readings and the power flow."""

    prior: bool = True
    set_points: bool = True  # of voltage magnitudes
    uncertain: bool = True  # rather than the textbook's exact slacks and angle reference
    exact_slack: bool = False  # even where it is read


class SetPointVariances(NamedTuple):
    """The set points' variances before any evidence. They are infinite where one is not used."""

    for_estimate: Floats
    for_error_bars: Floats


class SetPointTrust:
    """Gives the set points of some equations their variances.

    Attributes:
        unit: By set point, the variance that its law is in units of.
    """

    def __init__(self, equations: Equations, limits: ReactiveLimits, terms: FitTerms) -> None:
        self._equations = equations
        self._terms = terms
        # By reading, the variance below which it bears on the set points.
        self._telling_variance = np.where(equations.is_voltage_magnitude, _VAGUE**2, 0)
        self._telling_variance[equations.phasors] = np.inf
        kind = equations.set_point_list.kind
        # By set point, the variance up to which it has no heavy tails.
        self._exact = np.where(kind == SOURCE, EXACT_SET_POINT, 0)
        if not terms.prior:
            self._exact[:] = np.inf
        self.unit = np.ones(len(kind))
        if len(limits.mvar):
            size = np.abs(np.where(np.isfinite(limits.mvar), limits.mvar, 0)).max(axis=1) + 1e-3
            self.unit[-limits.mvar.size :] = size.repeat(2) ** 2

    def unsure(self, variance: Floats) -> Ints:
        """Return the positions of the set points that are used and not exact at these variances."""
        return ((variance > self._exact) & (variance < np.inf)).nonzero()[0]

    def variances(self, readings: Readings) -> SetPointVariances:
        """Return the variances. A magnitude's set point counts only where no reading gives it."""
        tells = readings.variance < self._telling_variance
        equations = self._equations
        grid = equations.grid
        terms = self._terms
        kind = equations.set_point_list.kind
        node = equations.set_point_list.node
        variance = MEAN_VARIANCE[kind]
        if terms.exact_slack or not terms.uncertain:
            variance[kind == SOURCE] = EXACT_SET_POINT
            variance[(kind == INFEED_ANGLE) | (kind == UNBALANCE)] = 0

        is_read_voltage = tells & equations.is_voltage_magnitude
        read_nodes = grid.terminals.at[equations.quantities.terminal[is_read_voltage]]
        is_read = np.full(grid.size, not terms.set_points)
        is_read[grid.site[read_nodes]] = True
        replaceable = kind == REGULATOR if terms.exact_slack else kind <= REGULATOR
        replaced = is_read[grid.site[node]] & replaceable
        variance[replaced | (kind == REACTIVE_LIMIT)] = np.inf
        references = kind == REFERENCE_ANGLE
        variance[references] = np.where(self._has_open_reference(tells), variance[references], 0)

        # Powers and currents tell nothing of the level of all voltages, but would bias it.
        voltages = np.concatenate((node[kind <= REGULATOR], read_nodes))
        alone = (kind == SOURCE) & (np.bincount(grid.island[voltages])[grid.island[node]] == 1)
        return SetPointVariances(np.where(alone & ~replaced, EXACT_SET_POINT, variance), variance)

    def _has_open_reference(self, tells: Bools) -> Bools:
        """Tell by island whether phasor units are in use whose reference has to be estimated."""
        equations = self._equations
        is_open = np.zeros(equations.grid.islands, bool)
        if len(equations.phasors) and self._terms.uncertain:
            used = equations.phasors[tells[equations.phasors]]
            is_open[equations.quantities.relative_to[used] - equations.first_reference] = True
        return is_open
