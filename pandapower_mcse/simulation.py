"""The truth of a solved net, and noisy readings of it. The same seed gives the same table."""

import copy
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from .errors import InputError, listing
from .estimation.options import Options
from .nets.elements import INJECTING
from .nets.net import Net, require_net
from .nets.network import read_network
from .nets.shunts import SHUNT_LIKE
from .results.linear_power_flow import LinearPowerFlow, linear_power_flow_of, rows_of_matrix
from .results.matrices import MATRIX_COLUMNS

__all__ = [
    "linear_power_flow",
    "operator_view",
    "readings_at",
    "readings_by_fad",
    "readings_by_share",
    "true_matrix",
]

_POWERS = ["p_mw", "q_mvar", "pn_mech_mw", "ps_mw", "qs_mvar"]
_POWERS += [form.format(phase) for form in ("p_{}_mw", "q_{}_mvar") for phase in "abc"]
_LEAST_STD = 1e-5
Seed = int | np.random.Generator


class _MeterAccuracy(NamedTuple):
    """A meter's standard deviations, as shares of what it reads."""

    voltage: float
    power: float


class _ReadingRow(NamedTuple):
    """A row of a measurement table, with the true value, and the relative noise as its std_dev."""

    measurement_type: str
    element_type: str
    element: int
    value: float
    std_dev: float
    side: str | None = None
    phase: str | None = None


_SUBSTATION = _MeterAccuracy(voltage=0.001, power=0.01)


def _voltages(net: Net, three_phase: bool = False) -> pd.Series:
    table = net.get("res_bus_3ph" if three_phase else "res_bus")
    if table is None or not table.index.equals(net.bus.index) or table.iloc[:, 0].isna().all():
        call = "runpp_3ph" if three_phase else "runpp"
        raise InputError(f"the net has no power flow results: call pandapower.{call}(net) first")
    return table["vm_a_pu" if three_phase else "vm_pu"]


def _check(net: Net, **shares: float) -> None:
    require_net(net)
    problems = [
        f"{name}={share!r} must lie between 0 and 1"
        for name, share in shares.items()
        if not 0 <= share <= 1
    ]
    if problems:
        raise InputError(*problems)


def _slack_buses(net: Net) -> pd.Index:
    slacks = (
        pd.concat((net.ext_grid, net.gen[net.gen.slack])) if net.gen.slack.any() else net.ext_grid
    )
    return pd.Index(slacks.bus[slacks.in_service].unique())


def _other_buses(net: Net, three_phase: bool = False) -> pd.Index:
    return net.bus.index[_voltages(net, three_phase).notna()].difference(_slack_buses(net))


def _true_at_buses(net: Net) -> pd.DataFrame:
    """Return the values of exact meters at each bus: vm_pu, p_mw and q_mvar."""
    true = net.res_bus[["vm_pu", "p_mw", "q_mvar"]].copy()
    for name in (name for name in SHUNT_LIKE if len(net[name])):
        # A bus's power reading leaves out shunts, and the impedance parts of wards.
        absorbed = net[f"res_{name}"][["p_mw", "q_mvar"]]
        if name != "shunt":
            absorbed = absorbed - net[name][["ps_mw", "qs_mvar"]].values
        by_bus = absorbed[net[name].in_service].groupby(net[name].bus).sum()
        true.loc[by_bus.index, by_bus.columns] -= by_bus
    return true


def _bus_rows(net: Net, buses: Sequence[int], noise: _MeterAccuracy) -> list[_ReadingRow]:
    true = _true_at_buses(net)
    shares = (noise.voltage, noise.power, noise.power)
    return [
        _ReadingRow(kind, "bus", bus, value, share)
        for bus, values in zip(buses, true.loc[buses].values)
        for kind, value, share in zip("vpq", values, shares)
    ]


def _substation_rows(net: Net) -> list[_ReadingRow]:
    """Return each slack's voltage, and the lower side of its transformers or else its own power."""
    rows = []
    for slack in _slack_buses(net):
        voltage, *powers = _bus_rows(net, [slack], _SUBSTATION)
        # Buses that are fused with the slack have exactly its voltage.
        fused = (net.res_bus.iloc[:, :2] == net.res_bus.loc[slack].iloc[:2]).all(axis=1)
        trafos = net.trafo[net.trafo.hv_bus.map(fused).astype(bool) & (net.res_trafo.i_lv_ka > 0)]
        rows += [voltage] if len(trafos) else [voltage, *powers]
        for index, true in net.res_trafo.loc[trafos.index].iterrows():
            rows += [
                _ReadingRow("v", "bus", trafos.lv_bus[index], true.vm_lv_pu, _SUBSTATION.voltage),
                _ReadingRow("p", "trafo", index, true.p_lv_mw, _SUBSTATION.power, "lv"),
                _ReadingRow("q", "trafo", index, true.q_lv_mvar, _SUBSTATION.power, "lv"),
            ]
    return rows


def _meter_by_phase(
    net: Net, bus: int, phases: str, noise: _MeterAccuracy, trafo: int | None = None
) -> list[_ReadingRow]:
    """Return rows for a bus's voltage,
    and for its power or that of the transformer that feeds it.
    """
    rows = []
    for phase in phases:
        voltage = net.res_bus_3ph.at[bus, f"vm_{phase}_pu"]
        rows.append(_ReadingRow("v", "bus", bus, voltage, noise.voltage, None, phase))
        for kind, unit in ("p", "mw"), ("q", "mvar"):
            if trafo is None:
                value = net.res_bus_3ph.at[bus, f"{kind}_{phase}_{unit}"]
                rows.append(_ReadingRow(kind, "bus", bus, value, noise.power, None, phase))
            else:
                value = net.res_trafo_3ph.at[trafo, f"{kind}_{phase}_lv_{unit}"]
                rows.append(_ReadingRow(kind, "trafo", trafo, value, noise.power, "lv", phase))
    return rows


def _rows_by_phase(
    net: Net, buses: Sequence[int], noise: _MeterAccuracy, substation: bool
) -> list[_ReadingRow]:
    rows = []
    for slack in _slack_buses(net) if substation else ():
        fed_buses = net.trafo.lv_bus[(net.trafo.hv_bus == slack) & net.trafo.in_service]
        for trafo, bus in fed_buses.items():
            rows += _meter_by_phase(net, bus, "abc", _SUBSTATION, trafo)
        if fed_buses.empty:
            rows += _meter_by_phase(net, slack, "abc", _SUBSTATION)
    for bus in buses:
        loaded = [x for x in "abc" if net.res_bus_3ph.loc[bus, [f"p_{x}_mw", f"q_{x}_mvar"]].any()]
        rows += _meter_by_phase(net, bus, loaded[0] if len(loaded) == 1 else "abc", noise)
    return rows


def _gain(row: _ReadingRow, meter_seed: int) -> float:
    """Return a standard normal draw that is the same for this sensor in every table."""
    sensor = f"{row.measurement_type} {row.element_type} {row.element} {row.side} {row.phase}"
    return np.random.default_rng([meter_seed, zlib.crc32(sensor.encode())]).standard_normal()


def _noisy(
    rows: list[_ReadingRow],
    generator: np.random.Generator,
    lasting: float = 0.0,
    meter_seed: int = 0,
) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=_ReadingRow._fields).astype(
        {"element": "uint32", "side": object}
    )
    if table["phase"].isna().all():
        del table["phase"]
    table["std_dev"] = np.maximum(table.std_dev * table.value.abs(), _LEAST_STD)
    error = generator.standard_normal(len(table))
    if lasting:
        gains = np.array([_gain(row, meter_seed) for row in rows]) * np.sign(table["value"])
        error = np.sqrt(lasting) * gains + np.sqrt(1 - lasting) * error
    table["value"] += table.std_dev * error
    table.insert(0, "name", None)
    return table


def readings_by_fad(
    net: Net, fad: float = 0.32, *, noise: float = 0.01, seed: Seed = 0
) -> pd.DataFrame:
    """Draw readings as the paper does: a random fraction of the entries of the matrix M.

    Args:
        net: A net that `runpp` has solved.
        fad: The fraction of available data, among all five columns of M. It is at most 0.6, since
            only |v|, P and Q are metered.
        noise: Each reading's standard deviation, as a share of its value.
        seed: The seed of the choice and of the noise.

    Returns:
        A table for `net.measurement`.

    Raises:
        InputError: If the net has no power flow results, or a share is out of range.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> len(mcse.simulation.readings_by_fad(true, 0.32))
        224
    """
    _check(net, fad=fad, noise=noise)
    if fad > 0.6:
        raise InputError(f"fad={fad} is above 0.6: only three of M's five columns are metered")
    generator = np.random.default_rng(seed)
    buses = _other_buses(net)
    rows = _bus_rows(net, buses, _MeterAccuracy(noise, noise))
    chosen = generator.choice(len(rows), round(fad * 5 * len(buses)), replace=False)
    return _noisy([rows[i] for i in sorted(chosen)], generator)


def readings_at(
    net: Net,
    buses: Iterable[int],
    *,
    voltage_noise: float = 0.003,
    power_noise: float = 0.02,
    substation: bool = True,
    three_phase: bool = False,
    lasting: float = 0.0,
    meter_seed: int = 0,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Simulate readings of voltage, P and Q at these buses, and at the substation.

    Args:
        net: A net that `runpp` has solved, or `runpp_3ph` for three phases.
        buses: The indices of the metered buses.
        voltage_noise: The standard deviation of a voltage reading, as a share of its value.
        power_noise: The standard deviation of a power reading, as a share of its value.
        substation: Whether the substation is read too, to 0.1 % in voltage and 1 % in power.
        three_phase: Whether to read each phase. A single-phase house reads only its own.
        lasting: The share of each error's variance that is systematic: a constant gain of its
            sensor, as with real meters.
        meter_seed: The seed of those gains. Tables with the same `meter_seed` have the same gains,
            whatever their `seed`.
        seed: The seed of the random errors.

    Returns:
        A table for `net.measurement`.

    Raises:
        InputError: If the net has no power flow results, a bus is dead or unknown, or a share is
            out of range.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_at(true, [80], substation=False)
        >>> readings.measurement_type.tolist()
        ['v', 'p', 'q']
    """
    _check(net, voltage_noise=voltage_noise, power_noise=power_noise, lasting=lasting)
    buses = list(buses)
    if absent := sorted(set(buses) - set(_voltages(net, three_phase).dropna().index)):
        raise InputError(f"these buses are dead or not in net.bus: {listing(absent)}")
    noise = _MeterAccuracy(voltage_noise, power_noise)
    if three_phase:
        rows = _rows_by_phase(net, buses, noise, substation)
    else:
        rows = _substation_rows(net) if substation else []
        rows += _bus_rows(net, buses, noise)
    return _noisy(rows, np.random.default_rng(seed), lasting, meter_seed)


class _MeterOptions(TypedDict, total=False):
    """The options of `readings_at` that `readings_by_share` passes on."""

    voltage_noise: float
    power_noise: float
    substation: bool
    three_phase: bool
    lasting: float
    meter_seed: int


def readings_by_share(
    net: Net, share: float = 0.1, *, seed: Seed = 0, **options: Unpack[_MeterOptions]
) -> pd.DataFrame:
    """Simulate readings at a random share of the buses that have a load or a generator.

    Args:
        net: A net that `runpp` has solved, or `runpp_3ph` for three phases.
        share: The share of those buses that have a meter.
        seed: The seed of the choice of buses, and of the random errors.
        **options: The other arguments of `readings_at`.

    Returns:
        A table for `net.measurement`.

    Raises:
        InputError: If the net has no power flow results, or a share is out of range.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_by_share(true, 0.25, substation=False)
        >>> readings.element.nunique()
        21
    """
    _check(net, share=share)
    generator = np.random.default_rng(seed)
    connected = np.concatenate([net[name].bus[net[name].in_service] for name in INJECTING])
    customers = (
        _other_buses(net, options.get("three_phase", False))
        .intersection(pd.Index(connected.astype(int)))
        .sort_values()
    )
    count = round(share * len(customers))
    if share > 0 and len(customers):
        count = max(count, 1)
    buses = np.sort(generator.choice(customers, count, replace=False))
    return readings_at(net, buses, seed=generator, **options)


def operator_view(net: Net, measurements: pd.DataFrame, *, ratings: Net | None = None) -> Net:
    """Return a copy of a simulated net as an operator has it: with readings, and without the truth.

    The copy has no result tables and no true powers, so an estimator cannot see them.

    Args:
        net: The simulated net.
        measurements: The table that becomes the copy's `measurement`.
        ratings: A net with the same elements, whose powers serve as the ratings. Without it, all
            loads and generators are of unknown size.

    Returns:
        The copy.

    Raises:
        InputError: If `net` is not a pandapower net.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_by_share(true, 0.2)
        >>> net = mcse.simulation.operator_view(true, readings)
        >>> print(net.load.p_mw.sum(), len(net.res_bus))
        0.0 0
    """
    require_net(net)
    view = copy.deepcopy(net)
    for name, table in view.items():
        if name.startswith("res_") and isinstance(table, pd.DataFrame):
            view[name] = table.iloc[:0].copy()
    view["_ppc"] = None
    for name in (name for name in INJECTING if name != "ext_grid"):
        if ratings is None:
            view[name][view[name].columns.intersection(_POWERS)] = 0.0
        else:
            view[name] = ratings[name].copy()
    view.measurement = measurements.copy()
    return view


def true_matrix(net: Net) -> pd.DataFrame:
    """Return the paper's whole matrix M of a solved net, to score a completion method against.

    Args:
        net: A net that `runpp` has solved.

    Returns:
        A frame with the rows, columns and units of `Result.M` and `Result.X`: per unit of
        `net.sn_mva`, with feeding positive.

    Raises:
        InputError: If the net has no power flow results.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> mcse.simulation.true_matrix(true).columns.tolist()
        ['v_re_pu', 'v_im_pu', 'vm_pu', 'p_pu', 'q_pu']
    """
    require_net(net)
    magnitude = _voltages(net)
    angle = np.radians(net.res_bus.va_degree)
    fed = -_true_at_buses(net) / net.sn_mva
    columns = magnitude * np.cos(angle), magnitude * np.sin(angle), magnitude, fed.p_mw, fed.q_mvar
    rows = rows_of_matrix(read_network(net, Options(), frozenset()))
    return pd.concat(columns, axis=1, keys=MATRIX_COLUMNS).iloc[rows]


def linear_power_flow(net: Net) -> LinearPowerFlow:
    """Return the matrices of the paper's linear power flow (2d), for a balanced net.

    Args:
        net: The grid. It needs no results, loads or readings.

    Returns:
        A `LinearPowerFlow`: the named tuple of the dense frames `w`, `A`, `C`, `s0` and `B`.

    Raises:
        InputError: If the net has more than 5,000 buses, or an extended ward.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> matrix = mcse.simulation.true_matrix(true)
        >>> flow = mcse.simulation.linear_power_flow(true)
        >>> vm_pu = flow.w.abs() + flow.C @ matrix[["p_pu", "q_pu"]].unstack()
        >>> print((vm_pu - matrix.vm_pu).abs().max() < 0.01)
        True
    """
    return linear_power_flow_of(read_network(net, Options(), frozenset()))
