"""The primitive admittance matrices of elements that a net describes conductor by conductor.

Admittances are in siemens here.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..grid.conductors import N, phase_blocks
from ..linalg.arrays import Bools, Complexes, Floats, Ints
from .columns import column
from .conductor_cells import (
    ABSENT,
    conductors_of,
    is_given,
    matrices_of,
    refuse_rows,
    spelled,
)
from .least_impedance import least_ohms
from .net import Net

_LINE_MATRICES = ("r_matrix_ohm_per_km", "x_matrix_ohm_per_km", "c_matrix_nf_per_km")
_ADMITTANCE_MATRICES = ("g_matrix_s", "b_matrix_s")
_DESCRIBING = {
    "line": ("phases", "to_phases", *_LINE_MATRICES),
    "trafo": ("hv_phases", "lv_phases", *_ADMITTANCE_MATRICES),
    "shunt": ("phases", *_ADMITTANCE_MATRICES),
    "bus": ("earthing_ohm",),
}


def is_described(net: Net, name: str) -> Bools:
    """Mark the rows of a table that are described conductor by conductor."""
    table = net[name]
    return np.any([is_given(table, label) for label in _DESCRIBING.get(name, ("",))], axis=0)


def has_conductors(net: Net) -> bool:
    """Tell whether any row is."""
    return any(
        len(net[name].index)
        and not set(labels).isdisjoint(net[name].columns.tolist())
        and is_described(net, name).any()
        for name, labels in _DESCRIBING.items()
    )


def has_impedance_matrix(lines: pd.DataFrame) -> Bools:
    """Mark the lines that have an impedance matrix, and so need no sequence data."""
    return is_given(lines, _LINE_MATRICES[0]) | is_given(lines, _LINE_MATRICES[1])


def _count(letters: Ints) -> Ints:
    return np.count_nonzero(letters != ABSENT, axis=-1)


def _incidence(letters: Ints) -> Floats:
    """Mark which of a, b, c and n each conductor is joined to, as (..., conductors, 4).

    Earth is none.
    """
    return (letters[..., None] == np.arange(4)).astype(float)


def line_conductors(lines: pd.DataFrame) -> Ints:
    """Return the letter of each conductor at each end, as (lines, 2, 4)."""
    at_start = conductors_of("line", lines, "phases")
    at_end = conductors_of("line", lines, "to_phases", spelled(lines, "phases", "abc"))
    cause = "to_phases must have as many letters as phases"
    refuse_rows("line", lines, _count(at_start) != _count(at_end), cause)
    return np.stack((at_start, at_end), axis=1)


def _symmetrical(lines: pd.DataFrame, form: str) -> Floats:
    """Build matrices (lines, 4, 4) from the sequence data in the columns of this form."""
    positive = column(lines, form.format(""), 0.0)
    sequences = np.stack((column(lines, form.format("0")), positive, positive), axis=1)
    return np.pad(phase_blocks(sequences).real, ((0, 0), (0, 1), (0, 1)))


def _per_km(lines: pd.DataFrame, letters: Ints) -> list[Floats]:
    """Return the matrices of R, X and C.

    A line without them has some phases of a symmetrical one.
    """
    has_matrix = has_impedance_matrix(lines)
    size = _count(letters[:, 0])
    has_both = is_given(lines, _LINE_MATRICES[0]) & is_given(lines, _LINE_MATRICES[1])
    needs_matrix = has_matrix | (letters == N).any(axis=(1, 2)) | (size > 3)
    cause = f"a neutral or a matrix needs both {_LINE_MATRICES[0]} and {_LINE_MATRICES[1]}"
    refuse_rows("line", lines, needs_matrix & ~has_both, cause)
    matrices = []
    for label in _LINE_MATRICES:
        given = matrices_of("line", lines, label, size)
        is_taken = has_matrix | is_given(lines, label)
        symmetrical = _symmetrical(lines, label.replace("_matrix", "{}"))
        matrices.append(np.where(is_taken[:, None, None], given, symmetrical))
    return matrices


def line_admittances(
    lines: pd.DataFrame, letters: Ints, hertz: float, warming: Floats, kilovolts: Floats
) -> Complexes:
    """Return the lines' admittances (lines, 2, 4, 2, 4). `ABSENT` conductors carry nothing.

    `warming` is the factor on each line's resistances, and `kilovolts` its nominal voltage.
    """
    r, x, c = _per_km(lines, line_conductors(lines))
    length = column(lines, "length_km")[:, None, None]
    parallel = column(lines, "parallel", 1.0)[:, None, None]
    is_live = letters[:, 0] != ABSENT
    are_live = is_live[:, :, None] & is_live[:, None]
    ohms = (r * warming[:, None, None] + 1j * x) * length / parallel
    unit = np.abs(np.where(are_live, ohms, 0)).max(axis=(1, 2), keepdims=True)
    ohms = np.where(are_live, ohms / (unit + 1e-300), np.eye(4))
    is_singular = ~(np.abs(np.linalg.det(np.nan_to_num(ohms))) > 1e-30)
    refuse_rows("line", lines, is_singular, "its impedance matrix is singular or incomplete")
    unit = np.maximum(unit, least_ohms(kilovolts)[:, None, None])
    series = np.where(are_live, np.linalg.inv(ohms) / unit, 0)
    charging = np.where(are_live, 1j * np.pi * hertz * 1e-9 * c * length * parallel, 0)
    pi_model = np.stack((series + charging, -series, -series, series + charging), axis=1)
    incidence = _incidence(letters)
    blocks = incidence.swapaxes(2, 3)[:, :, None] @ pi_model.reshape(-1, 2, 2, 4, 4)
    return (blocks @ incidence[:, None]).transpose(0, 1, 3, 2, 4)


class Primitives(NamedTuple):
    """The primitive admittance matrices of some transformers or shunts."""

    letters: Ints  # (rows, sides, 4)
    admittance: Complexes  # (rows, sides, 4, sides, 4), in the order a, b, c, n


def _from_matrices(name: str, table: pd.DataFrame, letters: Ints) -> Complexes:
    """Read primitives from a table's matrices, which have a row for each letter,
    side after side.
    """
    rows, sides, _ = letters.shape
    in_line = letters.reshape(rows, 4 * sides)
    real, imaginary = (
        matrices_of(name, table, label, _count(in_line), 4 * sides)
        for label in _ADMITTANCE_MATRICES
    )
    place = np.where(letters < 4, letters + 4 * np.arange(sides)[:, None], -1)
    order = np.argsort(in_line == ABSENT, axis=1, kind="stable")
    place = np.take_along_axis(place.reshape(in_line.shape), order, axis=1)
    incidence = (place[..., None] == np.arange(4 * sides)).astype(float)
    admittance = incidence.swapaxes(1, 2) @ (real + 1j * imaginary) @ incidence
    return admittance.reshape(rows, sides, 4, sides, 4)


def _has_admittances(table: pd.DataFrame) -> Bools:
    return np.any([is_given(table, label) for label in _ADMITTANCE_MATRICES], axis=0)


def trafo_primitives(trafos: pd.DataFrame) -> Primitives:
    """Return the transformers' primitives at their taps.

    A tap multiplies the voltages of its side.
    """
    cause = "hv_phases and lv_phases need the matrices g_matrix_s and b_matrix_s"
    refuse_rows("trafo", trafos, ~_has_admittances(trafos), cause)
    cause = "a matrix takes a tap in ratio only, without tap_step_degree"
    refuse_rows("trafo", trafos, column(trafos, "tap_step_degree", 0.0) != 0, cause)
    sides = ("hv", "lv")
    letters = np.stack([conductors_of("trafo", trafos, f"{side}_phases") for side in sides], axis=1)
    steps = np.nan_to_num(column(trafos, "tap_pos") - column(trafos, "tap_neutral"))
    tap = 1 + steps * column(trafos, "tap_step_percent", 0.0) / 100
    ratio = np.where(spelled(trafos, "tap_side", "")[:, None] == sides, tap[:, None], 1)
    refuse_rows("trafo", trafos, ~(ratio.min(axis=1) > 0), "its tap gives a ratio of 0 or less")
    factor = column(trafos, "parallel", 1.0)[:, None, None] / (ratio[..., None] * ratio[:, None])
    admittance = _from_matrices("trafo", trafos, letters) * factor[:, :, None, :, None]
    return Primitives(letters, admittance)


def shunt_primitives(shunts: pd.DataFrame, bus_kv: Floats) -> Primitives:
    """Return the shunts' primitives at their steps.

    A shunt without a matrix shares its power among its phases, to the neutral.
    """
    letters = conductors_of("shunt", shunts, "phases")[:, None]
    has_matrix = _has_admittances(shunts)
    cause = "without g_matrix_s or b_matrix_s, its phases must be of a, b and c"
    is_odd = np.count_nonzero(letters < N, axis=(1, 2)) < _count(letters[:, 0])
    refuse_rows("shunt", shunts, is_odd & ~has_matrix, cause)
    rated_kv = column(shunts, "vn_kv")
    mva = column(shunts, "p_mw", 0.0) - 1j * column(shunts, "q_mvar", 0.0)
    of_phase = 3 * mva / _count(letters[:, 0]) / np.where(rated_kv > 0, rated_kv, bus_kv) ** 2
    to_neutral = _incidence(letters[:, 0]) - (letters[:, 0, :, None] < N) * np.eye(4)[N]
    star = of_phase[:, None, None] * (to_neutral.swapaxes(1, 2) @ to_neutral)
    given = _from_matrices("shunt", shunts, letters)[:, 0, :, 0]
    admittance = np.where(has_matrix[:, None, None], given, star)
    admittance *= column(shunts, "step", 1.0)[:, None, None]
    return Primitives(letters, admittance[:, None, :, None])
