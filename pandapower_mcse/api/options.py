"""The options of an estimate, checked all at once."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from ..errors import InputError, hint, listing
from ..estimation.options import (
    ALGORITHMS,
    BUS_LISTS,
    HANDED_OVER,
    WLS,
    AlgorithmName,
    BadData,
    Cone,
    Init,
    JunctionRule,
    Loss,
    Options,
)
from ..history.learned_prior import LearnedPrior
from ..readings.expected import Expected
from ..series.scheduling import Schedule
from .option_types import SeriesOptions

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "algorithm": get_args(AlgorithmName),
    "loss": (None, *get_args(Loss)),
    "cone": get_args(Cone),
    "prior": ("auto", None),
    "init": get_args(Init),
    "bad_data": get_args(BadData),
    "zero_injection": (*get_args(JunctionRule), None),
    "fuse_buses_with_bb_switch": ("all", None),
}
_FLAGS = ("refine", "calculate_voltage_angles", "debug_mode", "exact_slack", "three_phase")
_LEAST_WHOLE = {"k": 1, "d": 2, "n_d": 1, "node_limit": 1, "maximum_iterations": 1}
_MAY_BE_ZERO = ("lam", "delta", "gap")
_MAY_BE_INFINITE = ("omega", "time_limit")
_NOT_OF_PANDAPOWER = {
    "prior",
    "refine",
    "solver",
    "time_limit",
    "three_phase",
    "unknown_taps",
    "exact_slack",
    "calculate_voltage_angles",
}
_OF_SERIES = tuple(SeriesOptions.__annotations__)
_LONGEST_WINDOW = 2000
_DEFAULTS = {option.name: option.default for option in fields(Options)}


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and (isinstance(value, Integral) or float(value).is_integer())


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


# Each of these returns a value in its plain form, or raises a ValueError with what it should be.


def _choice(name: str, value: object) -> str | None:
    word = value.strip().lower() if isinstance(value, str) else value
    if not isinstance(word, str | None) or word not in _CHOICES[name]:
        raise ValueError(f"is unknown; {hint(value, _CHOICES[name])}")
    return word


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError("must be True or False")
    return bool(value)


def _whole_number(name: str, value: Any) -> int:
    if not _is_whole(value) or value < _LEAST_WHOLE[name]:
        raise ValueError(f"must be a whole number of at least {_LEAST_WHOLE[name]}")
    return int(value)


def _number(name: str, value: Any) -> float:
    in_range = _is_number(value) and (value >= 0 if name in _MAY_BE_ZERO else value > 0)
    if not in_range or (math.isinf(value) and name not in _MAY_BE_INFINITE):
        least = "of at least 0" if name in _MAY_BE_ZERO else "above 0"
        raise ValueError(f"must be a finite number {least}")
    return float(value)


def _buses_or_choice(name: str, value: Any) -> tuple[int, ...] | str | None:
    if not _is_list(value):
        return _choice(name, value)
    buses = list(value)
    if not all(map(_is_whole, buses)):
        raise ValueError("is not a list of bus indices")
    return tuple(map(int, buses))


def _transformers(name: str, value: Any) -> bool | tuple[tuple[str, Hashable], ...]:
    if isinstance(value, bool):
        return value
    tables = value if isinstance(value, Mapping) else {"trafo": value}
    if not all(map(_is_list, tables.values())) or not tables.keys() <= {"trafo", "trafo3w"}:
        raise ValueError(
            "must be True, False, indices of net.trafo, or a dict of 'trafo' and 'trafo3w'"
        )
    return tuple((table, index) for table, rows in tables.items() for index in rows)


def _prior(name: str, value: object) -> Expected | str | None:
    if isinstance(value, Expected):
        return value
    if isinstance(value, LearnedPrior):
        raise ValueError("is a learned prior for all times. For one moment, pass prior.at(time)")
    return _choice(name, value)


def _name_of_pandapower(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be one of pandapower's names")
    return value


def _solver(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be 'auto', 'native' or the name of a cvxpy solver")
    return value.strip().lower()


_READERS: dict[str, Callable[[str, Any], Any]] = {  # later entries replace earlier ones
    **dict.fromkeys(_DEFAULTS, _number),
    **dict.fromkeys(_CHOICES, _choice),
    **dict.fromkeys(_FLAGS, _flag),
    **dict.fromkeys(_LEAST_WHOLE, _whole_number),
    **dict.fromkeys(BUS_LISTS, _buses_or_choice),
    **dict.fromkeys(("estimator", "opt_method"), _name_of_pandapower),
    "unknown_taps": _transformers,
    "prior": _prior,
    "solver": _solver,
}


def _conflicts(options: Options, chosen: Mapping[str, Any]) -> list[str]:
    """List the conflicts among these options.

    `chosen` are the options that are off their default.
    """
    problems = []
    for name in chosen:
        takers = [key for key, kind in ALGORITHMS.items() if name in kind.parameters]
        if takers and options.algorithm not in takers:
            problems.append(
                f"{name} is no parameter of {options.algorithm!r}, only of {', '.join(takers)}"
            )
    ours = sorted(chosen.keys() & _NOT_OF_PANDAPOWER)
    if options.algorithm in HANDED_OVER and ours:
        problems.append(f"pandapower runs {options.algorithm!r}, and takes no {listing(ours)}")
    if isinstance(options.prior, Expected) and (options.lam == 0 or options.algorithm in WLS):
        problems.append("weighted least squares takes no prior. See create_pseudo_measurements")
    if options.cone == "full" and options.chooses_blocks:
        problems.append("d and n_d choose submatrices of the cone, so cone='full' excludes them")
    if options.lam == 0 and (not options.kind.power_flow or options.is_s2):
        problems.append("lam=0 is weighted least squares, which needs 'pfpcmc' or 'pfpcmc-s1'")
    return problems


def read_options(given: Mapping[str, Any]) -> Options:
    """Return the options in their plain form.

    Raises one `InputError` with all that is wrong in them.
    """
    chosen = {}
    problems = []
    for name, value in given.items():
        if name not in _DEFAULTS:
            problems.append(f"unknown option {name!r}; {hint(name, _DEFAULTS)}")
        elif value is not _DEFAULTS[name]:
            try:
                plain = _READERS[name](name, value)
            except ValueError as error:
                problems.append(f"{name}={value!r} {error}")
                continue
            if plain != _DEFAULTS[name]:
                chosen[name] = plain
    options = Options(**chosen)
    if problems := problems or _conflicts(options, chosen):
        raise InputError(*problems)
    return replace(options, lam=0.0) if options.algorithm in WLS else options


def read_some_options(given: Mapping[str, Any], known: tuple[str, ...]) -> Options:
    """Read the options of a function that takes only the `known` ones."""
    if unknown := [name for name in given if name not in known]:
        raise InputError(*(f"unknown option {name!r}; {hint(name, known)}" for name in unknown))
    return read_options(given)


def read_series_options(given: Mapping[str, Any], window: object) -> Options:
    """Read the options for steps that are estimated jointly in windows of this length."""
    require_whole("window", window, 1, _LONGEST_WINDOW)
    options = read_options(given)
    others = [
        name
        for name in given
        if name not in _OF_SERIES and getattr(options, name) != _DEFAULTS[name]
    ]
    if others:
        raise InputError(
            f"{', '.join(others)}: for single snapshots only. Steps that are estimated jointly "
            f"use the default model, and take {', '.join(_OF_SERIES)}"
        )
    return options


def read_schedule(window: int, n_jobs: Any) -> Schedule:
    """Check `n_jobs` and return the schedule. `read_series_options` has checked the `window`."""
    if not isinstance(n_jobs, Integral | None) or n_jobs == 0:
        raise InputError(f"n_jobs={n_jobs!r} must be a number of processes, or -1 for all cores")
    return Schedule(int(window), None if n_jobs is None else int(n_jobs))


def require_whole(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """Raise an `InputError` unless this argument is a whole number in this range."""
    if not _is_whole(value) or not least <= value <= most:
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(f"{name}={value!r} must be a whole number {span}")


def require_positive(**arguments: Any) -> None:
    """Raise an `InputError` unless every argument is a finite number above 0."""
    problems = [
        f"{name}={value!r} must be a finite number above 0"
        for name, value in arguments.items()
        if not (_is_number(value) and 0 < value < math.inf)
    ]
    if problems:
        raise InputError(*problems)
