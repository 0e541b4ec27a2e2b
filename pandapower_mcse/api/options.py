"""The options of an estimate, checked all at once."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import InputError, hint, listing
from ..estimation.options import ALGORITHMS, HANDED_OVER, WLS, Options
from ..grid.configuration import Readings
from ..grid.network import Network
from ..nets.network import read_network
from ..nets.power_flow_case import Net, require_net
from ..readings.expected import Expected, report_changes
from ..readings.measurements import Measurements, read_table
from ..readings.reader import Reader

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
_FLAGS = (
    "refine",
    "calculate_voltage_angles",
    "debug_mode",
    "exact_slack",
    "unknown_taps",
    "three_phase",
)
_LEAST_WHOLE = {"k": 1, "d": 2, "n_d": 1, "node_limit": 1, "maximum_iterations": 1}
_NOT_NEGATIVE = "lam", "delta", "gap"
_MAY_BE_INFINITE = "omega", "time_limit"
_OF_SERIES = (
    "bad_data",
    "tolerance",
    "maximum_iterations",
    "calculate_voltage_angles",
    "exact_slack",
    "unknown_taps",
    "three_phase",
    *_BUS_LISTS,
)
_LONGEST_WINDOW = 2000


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
    if name == "unknown_taps" and not isinstance(value, bool):
        tables = value if isinstance(value, Mapping) else {"trafo": value}
        lists = all(
            isinstance(rows, Iterable) and not isinstance(rows, str) for rows in tables.values()
        )
        if not lists or not tables.keys() <= {"trafo", "trafo3w"}:
            raise ValueError(
                "must be True, False, indices of net.trafo, or a dict of 'trafo' and 'trafo3w'"
            )
        return tuple((table, index) for table, rows in tables.items() for index in rows)
    if name == "prior" and isinstance(value, Expected):
        return value
    if name == "prior" and hasattr(value, "at") and hasattr(value, "save"):
        raise ValueError("is of all times. For one moment, pass prior.at(time)")
    if name in _CHOICES:
        word = value.strip().lower() if isinstance(value, str) else value
        if not isinstance(word, str | None) or word not in _CHOICES[name]:
            raise ValueError(f"is unknown; {hint(value, _CHOICES[name])}")
        return word
    if name in _FLAGS:
        if not isinstance(value, bool | np.bool_):
            raise ValueError("must be True or False")
        return bool(value)
    if name in ("estimator", "opt_method"):
        if not isinstance(value, str):
            raise ValueError("must be one of pandapower's names")
        return value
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
    ours = chosen.keys() & {
        "prior",
        "refine",
        "solver",
        "time_limit",
        "three_phase",
        "unknown_taps",
        "exact_slack",
        "calculate_voltage_angles",
    }
    if options.algorithm in HANDED_OVER and ours:
        problems.append(
            f"pandapower runs {options.algorithm!r}, and takes no {listing(sorted(ours))}"
        )
    if isinstance(options.prior, Expected) and (options.lam == 0 or options.algorithm in WLS):
        problems.append("weighted least squares takes no prior. See create_pseudo_measurements")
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
    return replace(options, lam=0.0) if options.algorithm in WLS else options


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


def network_for(net: Net, options: Options, metered: frozenset[int]) -> Network:
    lists = {name: getattr(options, name) for name in _BUS_LISTS}
    return read_network(
        net,
        options.prior is not None,
        options.calculate_voltage_angles,
        metered,
        options.three_phase,
        **lists,
    )


def read_for_planning(net: Net, options: Options) -> tuple[Reader, Measurements, Readings]:
    """Planning may start from no readings at all."""
    require_net(net)
    read = read_table(net.get("measurement"), may_be_empty=True)
    reader = Reader(network_for(net, options, read.switches), read, options.zero_injection)
    report_changes(reader.configuration.network, options.prior)
    return reader, read, reader.readings(read, report=len(read.labels) > 0)


def read_some_options(given: Mapping[str, Any], known: tuple[str, ...]) -> Options:
    if unknown := [name for name in given if name not in known]:
        raise InputError(*(f"unknown option {name!r}; {hint(name, known)}" for name in unknown))
    return read_options(given)
