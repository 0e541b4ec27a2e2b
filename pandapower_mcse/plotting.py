"""Figures of an estimate (the extra "plot"). Each takes and returns matplotlib axes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .analysis.snapshot import Snapshot
from .analysis.uncertainty import BAND
from .diagnosis.findings import Findings
from .errors import InputError, hint
from .grid.network import LINE_TO_LINE_COLUMNS, NEUTRAL_COLUMN, Network
from .history.learned_prior import LearnedPrior, Phase
from .linalg.arrays import Floats, Ints
from .nets.columns import column
from .nets.geometry import bus_coordinates, end_buses, feeding_tree
from .nets.net import Net
from .readings.cells import BLANK, UNKNOWN
from .readings.measurements import KINDS, PHASES, TABLE_CODES
from .readings.timeline import Time
from .results.limits import VOLTAGE_LIMITS
from .results.result import Result
from .results.tables import columns_for, voltage_columns
from .results.view import SnapshotView
from .series.result import SeriesResult
from .series.view import SeriesView
from .validation.result import CrossValidation, scatters

try:
    import matplotlib.dates
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection, PolyCollection
except ImportError as error:
    raise ImportError(
        "plotting needs matplotlib. Install it with `pip install matplotlib`, "
        "or install this package with its extra 'plot'"
    ) from error

__all__ = [
    "bounds",
    "cross_validation",
    "customer",
    "findings",
    "grid",
    "heat_map",
    "matrix",
    "over_time",
    "voltage_profile",
]

_ESTIMATE = "tab:blue"
_READING = "tab:orange"
_LIMIT = "tab:red"
_LABELS = {
    "vm_pu": "voltage (p.u.)",
    "va_degree": "voltage angle (°)",
    "p_mw": "active power (MW)",
    "q_mvar": "reactive power (Mvar)",
    "i_ka": "current (kA)",
    "loading_percent": "loading (%)",
}
_FURTHER_VOLTAGES = {
    NEUTRAL_COLUMN: "voltage of the neutral (p.u.)",
    **{name: f"voltage between lines {name[3:5]} (p.u.)" for name in LINE_TO_LINE_COLUMNS},
}
_OF_ALL_PHASES = {
    "unbalance_percent": "voltage unbalance (%)",
    "i_n_ka": "neutral current (kA)",
    "loading_percent": "loading (%)",
}
_PHASE_COLOURS = ("tab:blue", "#cfe2f3"), ("tab:green", "#d5ecd0"), ("tab:purple", "#e4d7f0")
_MOST_TICKS = 15
_MOST_BARS = 100  # more error bars would hide the points


def _axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.0)) -> Axes:
    return ax or plt.subplots(figsize=size, layout="constrained")[1]


def _plain(text: object) -> str:
    """Escape dollar signs, between which Matplotlib would read a formula."""
    return str(text).replace("$", r"\$")


def _choose(name: str, value: Any, known: Sequence[Any]) -> None:
    if value not in list(known):
        raise InputError(f"{name}={value!r} is unknown; {hint(value, known)}")


def _quantities(network: Network, table: str | None = None) -> dict[str, str]:
    """Return the columns that can be shown, of one table or both, with their axis labels."""
    labels = _LABELS
    if network.grid.phases > 1:
        by_phase = [
            (name.replace("_", f"_{x}_"), f"phase {x}: {label}")
            for name, label in _LABELS.items()
            for x in "abc"
        ]
        labels = dict(by_phase) | _OF_ALL_PHASES
        labels |= {name: _FURTHER_VOLTAGES[name] for name in network.further_voltages}
    return {
        name: label for name, label in labels.items() if table in (None, _table_of(network, name))
    }


def _table_of(network: Network, quantity: str) -> str:
    return "bus" if quantity in columns_for(network)["bus"] else "line"


def _chosen(
    network: Network, quantity: str | None, table: str | None = None
) -> tuple[str, str, str]:
    """Return the column, its table and its label. "vm_pu" of three phases is phase a's."""
    known = _quantities(network, table)
    if quantity is None or (quantity == "vm_pu" and table != "line"):
        quantity = next(iter(known))
    _choose("quantity", quantity, list(known))
    return quantity, _table_of(network, quantity), known[quantity]


def _estimates(net: Net, result: Result, table: str) -> pd.DataFrame:
    """Return a table from the result, since the net's tables may have been overwritten since."""
    if not result.bus_std.index.equals(net.bus.index):
        raise InputError("this result is not of this net: their buses differ")
    return SnapshotView(result).frame(table)


def _add_lines(ax: Axes, segments: Floats, **style: Any) -> LineCollection:
    """Draw (lines, 2 ends, x and y)."""
    lines = LineCollection(list(segments), **style)
    ax.add_collection(lines)
    return lines


def _add_background(ax: Axes, segments: Floats) -> None:
    _add_lines(ax, segments, color="0.75", linewidth=0.8, zorder=1)


def _finish_map(ax: Axes, is_map: bool) -> None:
    ax.set_aspect("equal" if is_map else "auto")
    ax.set_axis_off()


def _bar_label(label: str, uncertainty: bool) -> str:
    return f"standard deviation of {label}" if uncertainty else label


def _add_band(ax: Axes, x: Floats, low: Floats, high: Floats, **style: Any) -> None:
    """Draw a band from arrays (branches, 2 ends).

    It is opaque, since many branches' bands overlap.
    """
    corners = np.dstack((np.hstack((x, x[:, ::-1])), np.hstack((low, high[:, ::-1]))))
    ax.add_collection(PolyCollection(list(corners), **style))


def _add_voltage_readings(
    ax: Axes, snapshot: Snapshot, distance: Floats, phase: int, colour: str
) -> None:
    configuration = snapshot.configuration
    is_voltage = (configuration.quantities.kind == KINDS["v"]) & snapshot.readings.used
    of_phase = is_voltage & (configuration.phase.clip(0) == phase)
    used = snapshot.fit.readings.used
    for shown, marker, label in (
        (of_phase & used, "o", "readings"),
        (of_phase & ~used, "x", "rejected"),
    ):
        if shown.any():
            x = distance[configuration.bus[shown]]
            y = snapshot.readings.value[shown]
            ax.plot(x, y, marker, markersize=4, color=colour, label="" if phase else label)


def _add_voltage_limits(ax: Axes, net: Net, ends: Ints, x: Floats) -> None:
    for name, default, label in zip(("min_vm_pu", "max_vm_pu"), VOLTAGE_LIMITS, ("limits", "")):
        limit = column(net.bus, name, default)[ends[:, 1:]].repeat(2, axis=1)
        # pandapower fills absent limits with 0 and 2.
        shown = (np.abs(limit[:, 0] - 1) < 0.5) & (x[:, 0] < x[:, 1])
        _add_lines(ax, np.dstack((x, limit))[shown], color=_LIMIT, linewidth=0.8, label=label)


def voltage_profile(net: Net, result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot voltage over the distance from the slack, with its 95 % band, readings and limits.

    Args:
        net: The net that was estimated.
        result: Its estimate. In three phases, all phases are drawn.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If the result has no estimate, or is of another net.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> result = mcse.estimate_mc(net)
        >>> mcse.plotting.voltage_profile(net, result).get_ylabel()
        'voltage (p.u.)'
    """
    estimates = _estimates(net, result, "bus")
    ax = _axes(ax)
    distance, parent = feeding_tree(net)
    view = SnapshotView(result)
    names = voltage_columns(view.network)
    by_phase = len(names) > 1
    child = np.flatnonzero((parent >= 0) & estimates[names].notna().any(axis=1).to_numpy())
    ends = np.stack((parent[child], child), axis=1)
    for phase, (name, (colour, pale)) in enumerate(zip(names, _PHASE_COLOURS)):
        value = estimates[name].to_numpy()
        margin = BAND * result.bus_std[name].to_numpy()
        drawn = ends[np.isfinite(value[ends]).all(axis=1)]
        x = distance[drawn]
        low = (value - margin)[drawn]
        high = (value + margin)[drawn]
        _add_band(ax, x, low, high, color=pale, label="" if phase else "95 % band")
        label = f"phase {'abc'[phase]}" if by_phase else "estimate"
        _add_lines(ax, np.dstack((x, value[drawn])), color=colour, linewidth=1, label=label)
        ax.plot(distance, value, ".", color=colour, markersize=1 if by_phase else 3)
        _add_voltage_readings(ax, view.snapshot, distance, phase, colour if by_phase else _READING)
    _add_voltage_limits(ax, net, ends, distance[ends])
    ax.autoscale_view()
    ax.set(xlabel="distance from the slack (km)", ylabel=_LABELS["vm_pu"])
    ax.legend(loc="upper right", bbox_to_anchor=(1, 0.95), ncols=2, fontsize="small")
    return ax


def grid(
    net: Net,
    result: Result,
    quantity: str = "vm_pu",
    *,
    uncertainty: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the grid, coloured by a quantity of its buses or lines. Rings mark the metered buses.

    A net without geodata is laid out as a tree.

    Args:
        net: The net that was estimated.
        result: Its estimate.
        quantity: A column of the result tables, such as "vm_pu", "loading_percent" or "vm_b_pu".
        uncertainty: Whether to show the quantity's standard deviation in place of its value.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If the quantity is unknown, or the result has no estimate or is of another net.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> result = mcse.estimate_mc(net)
        >>> ax = mcse.plotting.grid(net, result, "vm_pu", uncertainty=True)
    """
    snapshot = SnapshotView(result).snapshot
    network = snapshot.configuration.network
    quantity, table, label = _chosen(network, quantity)
    estimates = _estimates(net, result, table)
    values = (getattr(result, f"{table}_std") if uncertainty else estimates)[quantity].to_numpy()
    colours = "magma_r" if uncertainty else "viridis"
    ax = _axes(ax, (7.5, 5.0))
    place, is_map = bus_coordinates(net)
    x, y = place.T
    size = np.clip(4000 / len(place), 2, 30)

    coloured: Any = None
    for name, branches in network.branches.items():
        ends = network.bus_labels.get_indexer(branches.bus.ravel()).reshape(branches.bus.shape)
        for side in range(1, ends.shape[1]):
            segments = place[ends[:, [0, side]]]
            _add_background(ax, segments)
            if name == table:
                coloured = _add_lines(ax, segments, array=values, cmap=colours, linewidth=2.2)
    couplers = net.switch.index[(net.switch.et == "b") & net.switch.closed]
    _add_background(ax, place[end_buses(net, "switch", couplers)])
    if table == "bus":
        coloured = ax.scatter(
            x, y, size, values, cmap=colours, edgecolors="0.5", linewidths=0.2, zorder=3
        )
    if coloured is None:
        raise InputError(f"the net has no lines to colour by {quantity!r}")

    metered = np.unique(snapshot.configuration.bus[snapshot.fit.readings.used])
    ring: Any = {"edgecolors": "black", "linewidths": 0.7, "label": "metered", "zorder": 4}
    ax.scatter(x[metered], y[metered], 3.5 * size, "none", **ring)
    ax.figure.colorbar(coloured, ax=ax, label=_bar_label(label, uncertainty))
    ax.legend(loc="upper right", bbox_to_anchor=(1, 0), fontsize="small", frameon=False)
    _finish_map(ax, is_map)
    return ax


def findings(net: Net, found: Findings, *, ax: Axes | None = None) -> Axes:
    """Plot the grid, with each finding of `check_model` marked and numbered as in its table.

    Args:
        net: The net that was checked.
        found: The result of `check_model`.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower.networks
        >>> import pandapower_mcse as mcse
        >>> net = pandapower.networks.mv_oberrhein()
        >>> pp.runpp(net)
        >>> net.measurement = mcse.simulation.readings_by_share(net, 0.2)
        >>> net.trafo.loc[114, "tap_pos"] += 2  # the model is now wrong
        >>> ax = mcse.plotting.findings(net, mcse.check_model(net))
    """
    ax = _axes(ax, (7.5, 5.0))
    place, is_map = bus_coordinates(net)
    ends = np.concatenate(
        [end_buses(net, name, net[name].index) for name in ("line", "trafo", "trafo3w", "switch")]
    )
    _add_background(ax, place[ends])
    for row, finding in found.table.iterrows():
        ends = np.concatenate(
            [end_buses(net, name, [index]) for name, index in finding["elements"]]
        )
        colour = f"C{row % 10}"
        many = len(ends) > _MOST_TICKS
        _add_lines(ax, place[ends], color=colour, linewidth=1.2 if many else 3)
        x, y = place[ends].mean(axis=1)[: 1 if many else None].T
        label = _plain(f"{row}. {finding['kind']}: {finding['readings']}")
        ax.scatter(x, y, 160, "none", edgecolors=colour, linewidths=2, label=label, zorder=3)
        ax.annotate(
            str(row),
            (x[-1], y[-1]),
            (8, 8),
            textcoords="offset points",
            color=colour,
            weight="bold",
        )
    if len(found):
        ax.legend(loc="upper left", bbox_to_anchor=(0, 0), fontsize="small", frameon=False)
    ax.autoscale_view()
    _finish_map(ax, is_map)
    return ax


def cross_validation(
    validation: CrossValidation, quantity: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the predictions of `cross_validate` against the readings of the hidden meters.

    Args:
        validation: The result of `cross_validate`.
        quantity: One of the quantities in `validation.summary`, such as "active power"; by default
            the first.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If that quantity was not predicted.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_by_share(true, 0.2)
        >>> net = mcse.simulation.operator_view(true, readings)
        >>> validation = mcse.cross_validate(net)
        >>> mcse.plotting.cross_validation(validation, "active power").get_xlabel()
        'read (kW)'
    """
    plots = scatters(validation)
    if not plots:
        raise InputError("this cross-validation has no prediction to plot")
    quantity = next(iter(plots)) if quantity is None else quantity
    _choose("quantity", quantity, list(plots))
    plot = plots[quantity]
    ax = _axes(ax, (5.0, 4.6))
    for shown, colour, label in (
        (plot.is_inside, _ESTIMATE, "in the 95 % band"),
        (~plot.is_inside, _LIMIT, "outside it"),
    ):
        bars = plot.band[shown] if len(plot.read) <= _MOST_BARS else None
        style: Any = {"color": colour, "alpha": 0.6, "markersize": 3, "elinewidth": 0.6}
        ax.errorbar(plot.read[shown], plot.predicted[shown], bars, fmt="o", label=label, **style)
    ax.axline((plot.read[0], plot.read[0]), slope=1, color="0.6", linewidth=0.8)
    ax.set(xlabel=f"read ({plot.unit})", ylabel=f"predicted ({plot.unit})", title=plot.title)
    ax.legend(fontsize="small")
    return ax


def _label_rows(ax: Axes, labels: pd.Index, name: str) -> None:
    rows = np.arange(0, len(labels), math.ceil(max(len(labels), 1) / _MOST_TICKS))
    ax.set_yticks(rows, [_plain(label) for label in labels[rows]])
    ax.set_ylabel(name)


def matrix(result: Result, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Plot the known entries of M beside the completed matrix, with a colour scale by column.

    Args:
        result: An estimate.
        axes: The two axes to draw into; by default a new figure's.

    Returns:
        The axes of M, and of the completed matrix.

    Raises:
        InputError: If the result has no estimate.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> _ = pp.create_measurement(net, "v", "bus", 0.94, 0.002, element=80)
        >>> result = mcse.estimate_mc(net)
        >>> known, completed = mcse.plotting.matrix(result)
    """
    completed = result.X
    if axes is None:
        axes = plt.subplots(1, 2, figsize=(7.5, 5.0), sharey=True, layout="constrained")[1]
    if len(axes) != 2:
        raise InputError(f"axes must be two, for M and for X, but there are {len(axes)}")
    low = completed.min()
    span = (completed.max() - completed.min()).clip(lower=1e-12)
    titles = f"M: {result.fad:.0%} known", "X: completed"
    for ax, frame, title in zip(axes, (result.M, completed), titles):
        image = ax.imshow(
            (frame - low) / span, aspect="auto", interpolation="nearest", vmin=0, vmax=1
        )
        ax.set_xticks(range(5), ["Re v", "Im v", "|v|", "P", "Q"])
        ax.set(title=title, facecolor="0.93")
    _label_rows(axes[0], completed.index, "bus")
    bar = axes[1].figure.colorbar(image, ax=axes[1], label="within its column")
    bar.set_ticks([0, 1], labels=["lowest", "highest"])
    return axes[0], axes[1]


def bounds(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the lower and the upper bound of S2's search, node by node.

    Args:
        result: An estimate by the algorithm "pfpcmc-s2".
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If the result is of another algorithm.

    Examples:
        >>> import pandapower as pp
        >>> import pandapower_mcse as mcse
        >>> true = mcse.networks.case141()
        >>> pp.runpp(true)
        >>> readings = mcse.simulation.readings_by_share(true, 0.2)
        >>> net = mcse.simulation.operator_view(true, readings)
        >>> ax = mcse.plotting.bounds(mcse.estimate_mc(net, "pfpcmc-s2"))
    """
    if (history := result.bounds) is None:
        raise InputError("only a search by algorithm='pfpcmc-s2' has bounds")
    ax = _axes(ax)
    for name, label in ("upper", "best rank-k point"), ("lower", "lower bound"):
        ax.plot(
            history["nodes"], history[name], ".-", drawstyle="steps-post", markersize=3, label=label
        )
    ax.set(xlabel="nodes", ylabel="objective", title=f"gap {result.gap:.2%} ({result.status})")
    ax.legend()
    return ax


def _time_axis(ax: Axes, times: pd.Index) -> None:
    ax.set_xlabel("time" if isinstance(times, pd.DatetimeIndex) else "step")
    if isinstance(times, pd.DatetimeIndex):
        locator = matplotlib.dates.AutoDateLocator(tz=times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz=times.tz))


def _series(result: SeriesResult, table: str) -> pd.DataFrame:
    frame = getattr(result, f"res_{table}")
    if frame.empty:
        raise InputError(f"the net has no {table}")
    return frame


def _readings_of(
    result: SeriesResult, table: str, element: int, quantity: str
) -> tuple[pd.Index, Floats]:
    """Return the times and values of the readings of a result's column, such as "vm_a_pu"."""
    view = SeriesView(result)
    measurements = view.measurements
    kind, *phase, _ = quantity.split("_")
    rows = (
        measurements.present
        & (measurements.table == TABLE_CODES[table])
        & (measurements.element == element)
    )
    rows &= measurements.kind == KINDS.get(kind.replace("vm", "v"), UNKNOWN)
    rows &= measurements.phase == (PHASES.index(phase[0]) if phase else BLANK)
    return result.times[view.step[rows]], measurements.value[rows]


def over_time(
    result: SeriesResult,
    element_type: Literal["bus", "line"],
    element: int,
    quantity: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot one quantity of a bus or line over time, with its 95 % band and its readings.

    Args:
        result: The estimate of a series.
        element_type: "bus" or "line".
        element: The element's index.
        quantity: A column of its result table; by default a bus's voltage, or a line's current.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If the element or the quantity is unknown.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
        >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
        ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
        ... )
        >>> series = mcse.estimate_mc_series(net, readings)
        >>> mcse.plotting.over_time(series, "bus", 80).get_title()
        'bus 80'
    """
    _choose("element_type", element_type, ["bus", "line"])
    quantity, _, label = _chosen(SeriesView(result).network, quantity, element_type)
    frame = _series(result, element_type)[quantity]
    if element not in frame.columns:
        raise InputError(f"element={element!r} is not in the index of net.{element_type}")
    ax = _axes(ax)
    value = frame[element]
    margin = BAND * getattr(result, f"{element_type}_std")[quantity][element]
    ax.fill_between(
        result.times, value - margin, value + margin, color="#cfe2f3", label="95 % band"
    )
    ax.plot(result.times, value, color=_ESTIMATE, label="estimate")
    times, values = _readings_of(result, element_type, element, quantity)
    if len(values):
        ax.plot(times, values, "o", color=_READING, markersize=4, label="readings")
    ax.set(ylabel=label, title=f"{element_type} {_plain(element)}")
    _time_axis(ax, result.times)
    ax.legend(fontsize="small")
    return ax


def heat_map(
    result: SeriesResult,
    quantity: str = "vm_pu",
    *,
    uncertainty: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot one quantity of all buses or lines over time, as a heat map.

    Args:
        result: The estimate of a series.
        quantity: A column of the result tables, such as "vm_pu" or "loading_percent".
        uncertainty: Whether to show the quantity's standard deviation in place of its value.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If the quantity is unknown.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=3, freq="15min")
        >>> readings = pd.DataFrame({"time": times, "value": [0.95, 0.94, 0.93]}).assign(
        ...     measurement_type="v", element_type="bus", element=80, std_dev=0.002
        ... )
        >>> series = mcse.estimate_mc_series(net, readings)
        >>> ax = mcse.plotting.heat_map(series, "loading_percent")
    """
    quantity, table, label = _chosen(SeriesView(result).network, quantity)
    frame = _series(result, table)[quantity]
    if uncertainty:
        frame = getattr(result, f"{table}_std")[quantity]
    ax = _axes(ax)
    rows = np.arange(frame.shape[1])
    colours = "magma_r" if uncertainty else "viridis"
    mesh = ax.pcolormesh(result.times, rows, frame.to_numpy().T, shading="nearest", cmap=colours)
    ax.figure.colorbar(mesh, ax=ax, label=_bar_label(label, uncertainty))
    _label_rows(ax, frame.columns, table)
    _time_axis(ax, result.times)
    return ax


def customer(
    prior: LearnedPrior,
    element_type: str,
    element: int,
    times: Iterable[Time],
    *,
    phase: Phase | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the power in kW that a meter's customer is expected to draw, with its skewed 90 % band.

    Args:
        prior: The result of `learn_prior`.
        element_type: The table of the meter's element, such as "bus" or "load".
        element: The element's index.
        times: The times to draw.
        phase: One phase, where the history was read by phase. By default, their sum.
        ax: The axes to draw into; by default a new figure's.

    Returns:
        The axes.

    Raises:
        InputError: If that element has no history of its own.

    Examples:
        >>> import pandas as pd
        >>> import pandapower_mcse as mcse
        >>> net = mcse.networks.case141()
        >>> times = pd.date_range("2026-03-02", periods=14 * 24, freq="h")
        >>> history = pd.DataFrame({"time": times, "value": 0.05 + times.hour / 1000}).assign(
        ...     measurement_type="p", element_type="load", element=0, std_dev=0.001
        ... )
        >>> prior = mcse.learn_prior(net, history)
        >>> ax = mcse.plotting.customer(prior, "load", 0, times[:24])
    """
    band = 1e3 * prior.band(element_type, element, times, phase=phase)
    ax = _axes(ax)
    ax.fill_between(band.index, band.low_mw, band.high_mw, color="#cfe2f3", label="90 % band")
    ax.plot(band.index, band.p_mw, color=_ESTIMATE, label="expected")
    ax.set(ylabel="drawn power (kW)", title=f"{element_type} {_plain(element)}")
    _time_axis(ax, band.index)
    ax.legend(fontsize="small")
    return ax
