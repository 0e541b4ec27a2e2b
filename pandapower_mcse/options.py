"""The options of an estimate, checked all at once."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .errors import InputError, hint
from .model.newton import Iteration
from .model.problem import Objective


class Algorithm(NamedTuple):
    projection: bool  # (3) and (4), rather than the nuclear norm
    power_flow: bool
    parameters: tuple[str, ...]


_POWER_FLOW = "omega", "loss"
_PFPCMC = "k", "lam", *_POWER_FLOW
ALGORITHMS = {
    "mc": Algorithm(False, False, ("cone",)),
    "mcse": Algorithm(False, True, ("cone", "delta", *_POWER_FLOW)),
    "pcmc": Algorithm(True, False, ("cone", "k", "lam")),
    "pfpcmc": Algorithm(True, True, ("cone", *_PFPCMC)),
    "pfpcmc-s1": Algorithm(True, True, ("cone", *_PFPCMC, "d", "n_d")),
    "pfpcmc-s2": Algorithm(True, True, ("cone", *_PFPCMC, "d", "n_d", "gap", "node_limit")),
}
_CHOICES: dict[str, tuple[Any, ...]] = {
    "algorithm": tuple(ALGORITHMS),
    "loss": (None, "l1", "l2"),
    "cone": ("exact", "full"),
    "prior": ("auto", None),
    "init": ("flat", "slack", "results"),
    "bad_data": ("keep", "reject"),
    "zero_injection": ("auto", None, "aux_bus", "no_inj_bus", "zero_pwr_bus"),
    "fuse_buses_with_bb_switch": ("all", None),
}
_BUS_LISTS = "zero_injection", "fuse_buses_with_bb_switch"
_FLAGS = "refine", "calculate_voltage_angles", "debug_mode"
_LEAST_WHOLE = {"k": 1, "d": 2, "n_d": 1, "node_limit": 1, "maximum_iterations": 1}
_NOT_NEGATIVE = "lam", "delta", "gap"
_MAY_BE_INFINITE = "omega", "time_limit"
_OF_SERIES = "bad_data", "tolerance", "maximum_iterations", "calculate_voltage_angles", *_BUS_LISTS
_LONGEST_WINDOW = 2000
_OMEGA_OF_LOSS = {"l1": 1e4, "l2": 1e8}  # either makes 1e-4 p.u. cost one standard deviation


@dataclass(frozen=True)
class Options:
    """docs/api.md explains each. None stands for a value that is chosen from the data."""

    algorithm: str = "pfpcmc-s1"
    k: int | None = None
    lam: float | None = None
    delta: float | None = None
    omega: float | None = None
    loss: str | None = None
    d: int | None = None
    n_d: int | None = None
    cone: str = "exact"
    prior: str | None = "auto"
    refine: bool = True
    solver: str = "auto"
    bad_data: str = "keep"
    gap: float | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    init: str = "flat"
    tolerance: float = 1e-6
    maximum_iterations: int = 50
    zero_injection: str | Iterable[int] | None = "auto"
    fuse_buses_with_bb_switch: str | Iterable[int] | None = "all"
    calculate_voltage_angles: bool = True
    debug_mode: bool = False

    @property
    def kind(self) -> Algorithm:
        return ALGORITHMS[self.algorithm]

    @property
    def iteration(self) -> Iteration:
        return Iteration(self.tolerance, self.maximum_iterations, self.refine)

    @property
    def objective(self) -> Objective:
        """With NaN for a lam or delta that the data have to give."""
        # A raw matrix of low rank can hardly meet the power flow exactly.
        raw_search = self.algorithm == "pfpcmc-s2" and self.prior is None
        omega = self.omega or _OMEGA_OF_LOSS.get(self.loss or "l2" * raw_search, math.inf)
        delta = math.nan if self.delta is None else self.delta
        return Objective(
            k=(self.k or 1) if self.kind.projection else None,
            lam=(math.nan if self.lam is None else self.lam) if self.kind.projection else 1.0,
            delta=delta if "delta" in self.kind.parameters else None,
            omega=omega if self.kind.power_flow else 0.0,
            loss=self.loss or "l2",
        )


_DEFAULTS = {field.name: field.default for field in fields(Options)}


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and (isinstance(value, Integral) or float(value).is_integer())


def _tidy(name: str, value: Any) -> Any:
    """The value in its plain form. Raises ValueError with what it should be."""
    if name in _BUS_LISTS and isinstance(value, Iterable) and not isinstance(value, str):
        if not all(map(_is_whole, buses := list(value))):
            raise ValueError("is not a list of bus indices")
        return tuple(map(int, buses))
    if name in _CHOICES:
        word = value.strip().lower() if isinstance(value, str) else value
        if not isinstance(word, str | None) or word not in _CHOICES[name]:
            advice = ". For weighted least squares, pass lam=0" * (str(word) == "wls")
            raise ValueError(f"is unknown; {hint(value, _CHOICES[name])}{advice}")
        return word
    if name in _FLAGS:
        if not isinstance(value, bool | np.bool_):
            raise ValueError("must be True or False")
        return bool(value)
    if name == "solver":
        if not isinstance(value, str):
            raise ValueError("must be 'auto', 'native' or the name of a cvxpy solver")
        return value.strip().lower()
    if name in _LEAST_WHOLE:
        if not _is_whole(value) or value < _LEAST_WHOLE[name]:
            raise ValueError(f"must be a whole number of at least {_LEAST_WHOLE[name]}")
        return int(value)
    in_range = _is_number(value) and (value >= 0 if name in _NOT_NEGATIVE else value > 0)
    if not in_range or (math.isinf(value) and name not in _MAY_BE_INFINITE):
        least = "of at least 0" if name in _NOT_NEGATIVE else "above 0"
        raise ValueError(f"must be a finite number {least}")
    return float(value)


def _conflicts(options: Options, chosen: Mapping[str, Any]) -> list[str]:
    problems = []
    for name in chosen:
        takers = [key for key, kind in ALGORITHMS.items() if name in kind.parameters]
        if takers and options.algorithm not in takers:
            problems.append(
                f"{name} is no parameter of {options.algorithm!r}, only of {', '.join(takers)}"
            )
    if options.cone == "full" and (options.d or options.n_d):
        problems.append("d and n_d choose submatrices of the cone, so cone='full' excludes them")
    if options.lam == 0 and (not options.kind.power_flow or options.algorithm == "pfpcmc-s2"):
        problems.append("lam=0 is weighted least squares, which needs 'pfpcmc' or 'pfpcmc-s1'")
    return problems


def read_options(given: Mapping[str, Any]) -> Options:
    chosen, problems = {}, []
    for name, value in given.items():
        if name not in _DEFAULTS:
            problems.append(f"unknown option {name!r}; {hint(name, _DEFAULTS)}")
        elif value is not _DEFAULTS[name]:
            try:
                if (tidy := _tidy(name, value)) != _DEFAULTS[name]:
                    chosen[name] = tidy
            except ValueError as error:
                problems.append(f"{name}={value!r} {error}")
    options = Options(**chosen)
    if problems := problems or _conflicts(options, chosen):
        raise InputError(*problems)
    return options


def require_whole(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if not _is_whole(value) or not least <= value <= most:
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name}={value!r} must be a whole number {span}")


def require_positive(**values: Any) -> None:
    wrong = [
        name for name, value in values.items() if not (_is_number(value) and 0 < value < math.inf)
    ]
    if wrong:
        raise InputError(
            *(f"{name}={values[name]!r} must be a finite number above 0" for name in wrong)
        )


def read_series_options(given: Mapping[str, Any], window: Any) -> Options:
    require_whole("window", window, 1, _LONGEST_WINDOW)
    options = read_options(given)
    others = [n for n in given if n not in _OF_SERIES and getattr(options, n) != _DEFAULTS[n]]
    if others:
        raise InputError(
            f"{', '.join(others)}: for single snapshots only. Steps that are estimated jointly "
            f"use the default model, and take {', '.join(_OF_SERIES)}"
        )
    return options
