"""The Gaussian fit: readings, power flow and prior in one least-squares problem.

It learns M0, the scaling and lam for the completion, and its covariance gives the error bars.
Its variables are the step of the state, then the class factors. Its rows are the equations,
then two for each bound port and one for each factor, all of these with unit variance.
"""

import copy
from dataclasses import dataclass

import numpy as np
import scipy.special

from .arrays import Floats, compiled
from .equations import SLACK_HELD, SLACK_RELEASED, Equations, Linearised, Readings
from .least_squares import LeastSquares
from .newton import Iteration, iterate
from .ports import Ports
from .prior import Prior, first_prior, learned_prior
from .sparse import Rows

# What the no-load linearisation may be off by: in voltage, and as a share of a branch flow.
_VOLTAGE_ERROR, _FLOW_ERROR = 0.002, 0.03
_CONTRADICTED = 3.5  # standard deviations at which readings overrule the slack's set point


@compiled
def _prior_rows(prior: Prior) -> tuple[Floats, Floats]:
    """Entries [W, -W basis] for each port and 1 for each factor, and the rows' centres W mean."""
    mean, basis, whitening = prior.mean, prior.basis, prior.whitening
    count, factors = len(mean), basis.shape[2]
    values, centre = np.zeros(2 * count * (2 + factors) + factors), np.zeros(2 * count + factors)
    e = 0
    for i in range(count):
        for j in range(2):
            p, q = whitening[i, j, 0], whitening[i, j, 1]
            centre[2 * i + j], values[e], values[e + 1] = p * mean[i, 0] + q * mean[i, 1], p, q
            for f in range(factors):
                values[e + 2 + f] = -p * basis[i, 0, f] - q * basis[i, 1, f]
            e += 2 + factors
    for f in range(factors):
        values[e + f] = 1.0
    return values, centre


class GaussianModel:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.factor_count = count = equations.ports.mixing.shape[1]
        factors = equations.width + np.arange(count)
        columns = np.empty((len(equations.ports.bound), 2, 2 + count), np.int64)
        columns[..., :2], columns[..., 2:] = equations.bound_columns[:, None], factors
        self._pattern = Rows.even(columns, np.empty(columns.shape)).above(Rows.unit(factors))
        self._damping = np.concatenate((equations.damping, np.zeros(count)))
        self.prior_height = self._pattern.height

    def with_ports(self, ports: Ports) -> "GaussianModel":
        """The same model and systems for the same ports, with other expectations of them."""
        other = copy.copy(self)
        other.equations = copy.copy(self.equations)
        other.equations.ports, other.equations.systems = ports, self.equations.systems
        return other

    def system(self, all_stiff: bool = False) -> LeastSquares:
        """Shared by all fits: it holds the values of whichever loaded it last."""
        equations, key = self.equations, ("gaussian", all_stiff)
        if key not in equations.systems:
            pattern = equations.at_start[2].above(self._pattern)
            front = np.full(self.factor_count, equations.grid.size)
            equations.systems[key] = equations.system(pattern, front, all_stiff)
        return equations.systems[key]

    def deviations(self, prior: Prior, state: Floats, factors: Floats) -> Floats:
        """The residuals of the prior's rows."""
        values, centre = _prior_rows(prior)
        return (
            self._pattern._replace(values=values).times(np.concatenate((state, factors))) - centre
        )

    def load(
        self,
        system: LeastSquares,
        linear: Linearised,
        variance: Floats,
        prior: Prior,
        prior_variance: Floats | float = 1.0,
    ) -> Floats:
        """Factorise the system for these values, and return its target."""
        values, centre = _prior_rows(prior)
        spread = np.concatenate((variance, np.full(self.prior_height, prior_variance)))
        system.factorise(np.concatenate((linear.rows.values, values)), spread, self._damping)
        at_state = np.concatenate((linear.state, np.zeros(self.factor_count)))
        centre -= self._pattern._replace(values=values).times(at_state)
        return np.concatenate((linear.residual, centre))


@dataclass
class Fit:
    """The posterior mean, and the linear problem whose solution it is."""

    model: GaussianModel
    readings: Readings
    prior: Prior
    variance: Floats  # of the equations' rows
    linear: Linearised
    state: Floats
    factors: Floats
    pull: Floats
    prior_variance: Floats | float = 1.0
    shift: Floats | None = None  # of all rows' targets, by what other steps show
    iterations: int = 0
    failure: str = ""

    @property
    def equations(self) -> Equations:
        return self.model.equations

    def residual(self) -> Floats:
        """Target less estimate, for each row of the equations."""
        return self.linear.residual - self.linear.rows.times(self.state - self.linear.state)

    def misfit(self) -> Floats:
        """Weighted residuals of the rows that are not exact."""
        first = self.equations.readings.start
        return self.residual()[first:] / np.sqrt(self.variance[first:])

    def deviations(self) -> Floats:
        return self.model.deviations(self.prior, self.state, self.factors)

    def solve(self, linear: Linearised, variance: Floats) -> Floats:
        """Move to the solution of one linear problem, and return the step."""
        system, width = self.model.system(), self.equations.width
        target = self.model.load(system, linear, variance, self.prior, self.prior_variance)
        solution, self.pull = system.solve(target if self.shift is None else target + self.shift)
        self.linear, self.variance = linear, variance
        self.state, self.factors = linear.state + solution[:width], solution[width:]
        return solution[:width]


def rough_variance(equations: Equations, readings: Readings) -> Floats:
    """Row variances that allow for the error of the first linearisation."""
    variance = equations.variance(readings)
    error = _FLOW_ERROR * readings.value * (equations.probes.terminal >= 0)
    error = np.where(equations.is_voltage, _VOLTAGE_ERROR, error)
    variance[equations.readings] += (
        error**2 + (1e-6 * equations.ports.scale * ~equations.is_voltage) ** 2
    )
    variance[equations.without_slope_at_no_load] = np.inf
    return variance


def rough_fit(model: GaussianModel, readings: Readings) -> Fit:
    """Learn the prior on the first linearisation, so that it does not depend on where we start."""
    equations = model.equations
    metered = equations.metered(readings)
    linear, variance = equations.linearise(None, readings), rough_variance(equations, readings)
    first = first_prior(equations.ports, metered)
    nothing = np.empty(0)
    fit = Fit(model, readings, first, variance, linear, linear.state, nothing, nothing)
    for _ in range(1 if equations.ports.rated.all() else 2):
        fit.solve(linear, variance)
        fit.prior = learned_prior(equations.ports, metered, first, fit.factors * fit.prior.stretch)
    return fit


def with_currents(fit: Fit, linear: Linearised, variance: Floats) -> Floats:
    """Row variances with what depends on the present currents."""
    equations = fit.equations
    if not len(equations.without_slope_at_no_load):
        return variance
    variance = variance.copy()
    # The Hessian of |I| is 1 / |I| across the current, times the reading's multiplier.
    size, push = linear.value[equations.currents], -fit.pull[equations.currents]
    across = np.divide(size, push, out=np.full(len(size), np.inf), where=push > 0)
    variance[equations.turns] = np.maximum(across, variance[equations.currents])
    # The angle of a vanishing current is rounding noise.
    size = equations.current_sizes(linear.state)
    faint = size < 1e-7 * equations.ports.scale
    variance[equations.current_angles[faint]] = np.inf
    return variance


def converge(
    fit: Fit, state: Floats, variance: Floats, limits: Iteration, last_step: Floats | None = None
) -> None:
    """`last_step` is the Newton step that led to the state, if one did."""
    equations = fit.equations

    def step_at(state: Floats) -> Floats:
        linear = equations.linearise(state, fit.readings, limits.refine)
        return fit.solve(linear, with_currents(fit, linear, variance))

    left = limits._replace(maximum=max(limits.maximum - fit.iterations, 1))
    _, count, fit.failure = iterate(step_at, state, equations.grid.size, left, last_step)
    fit.iterations += count


def _release_slacks(fit: Fit, variance: Floats) -> bool:
    """Let go of the set points that the readings contradict; tell whether there were any."""
    rows = fit.equations.slack_rows
    rows = rows[variance[rows] == SLACK_HELD**2]
    if not len(rows) or (len(fit.equations.slack_rows) == 1 and not fit.equations.is_voltage.any()):
        return False
    wrong = fit.pull[rows] ** 2 > _CONTRADICTED**2 * fit.model.system().pull_variances(rows)
    variance[rows[wrong]] = SLACK_RELEASED**2
    return bool(wrong.any())


def _loosen_prior(fit: Fit) -> bool:
    """Trust readings more if they agree far better than their std_dev claims."""
    equations = fit.equations
    unknowns = equations.bound_columns.size + len(equations.slack_rows)
    spare = np.count_nonzero(fit.readings.variance < np.inf) - unknowns
    if spare < 4:
        return False
    squared = float(np.sum(fit.misfit()[: len(fit.readings.value)] ** 2))
    if not 1e-10 < scipy.special.chdtri(spare, 1 - 1e-5) - squared or squared < 1e-10:
        return False
    fit.prior_variance = max(min(100 * spare / squared, 1e6), float(fit.prior_variance))
    return True


def settle(fit: Fit, limits: Iteration, start: Floats | None = None) -> Fit:
    """Carry a rough fit on to convergence, from its own state unless `start` is given."""
    equations = fit.equations
    variance = equations.variance(fit.readings)
    state = fit.state if start is None else start
    if start is None and len(equations.without_slope_at_no_load):
        # Magnitudes cannot tell which way a current flows, so the other readings go first.
        converge(fit, state, fit.variance, limits._replace(tolerance=1e-3))
        state = fit.state
    converge(fit, state, variance, limits)
    if _release_slacks(fit, variance):
        converge(fit, fit.state, variance, limits)
    if not fit.failure and _loosen_prior(fit):
        converge(fit, fit.state, variance, limits)
    return fit
