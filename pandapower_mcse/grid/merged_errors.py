"""The model errors of a grid without its passive buses, where each run of lines has one error."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import Bools, Floats, Ints
from .admittances import Grid
from .model_errors import LINE, ErrorParameters, ModelErrors, SeriesCurrents
from .no_load import components


class MergedErrors(NamedTuple):
    """The model errors of the smaller grid, and the way back."""

    model_errors: ModelErrors
    of_whole: Ints  # by parameter of the whole grid, the one that stands for it


def ends_that_remain(grid: Grid) -> Ints:
    """Return the sites that must not be eliminated,
    since their branches' errors are unlike a line's.
    """
    errors = grid.model_errors
    if not errors.size:
        return np.zeros(0, np.int64)
    impedance = errors.of_branch[:, 0]
    is_line = (impedance >= 0) & (errors.parameters.kind[impedance] == LINE)
    is_exact = errors.of_branch.max(axis=1) < 0
    return grid.ends[~(is_line if is_line.any() else is_exact)].ravel()


def _runs(grid: Grid, remains: Bools) -> Ints:
    """Number the parameters, with one number for all the lines that passive buses connect."""
    errors = grid.model_errors
    branch, side = np.nonzero(~remains[grid.ends] & (errors.of_branch[:, :1] >= 0))
    links = np.column_stack((errors.of_branch[branch, 0], errors.size + grid.ends[branch, side]))
    run = components(links, errors.size + grid.sites)[: errors.size]
    _, first, run = np.unique(run, return_index=True, return_inverse=True)
    return first.argsort().argsort()[run]  # in the order of the parameters


def _impedances(errors: ModelErrors) -> Floats:
    """Return the approximate size of the impedance that each parameter scales, or else 1."""
    parts = errors.parts
    admittance = np.zeros(errors.size + 1)
    np.maximum.at(admittance, parts.impedance.repeat(np.diff(parts.indptr)), abs(parts.admittance))
    return 1 / np.where(admittance > 0, admittance, 1)[:-1]


def _merged_parameters(
    grid: Grid, smaller: Grid, run: Ints, parts: SeriesCurrents
) -> ErrorParameters:
    whole = grid.model_errors.parameters
    first = np.unique(run, return_index=True)[1]
    impedance = _impedances(grid.model_errors)
    spread = np.sqrt(np.bincount(run, (whole.spread * impedance) ** 2)) / np.bincount(
        run, impedance
    )
    is_shared = np.append(whole.key[first] < 0, False)
    front = np.where(is_shared, smaller.size + np.append(whole.island[first], 0), smaller.size - 1)
    for parameter in parts.impedance, parts.ratio:
        np.minimum.at(front, parameter, smaller.front[smaller.terminals.at[parts.terminal]])
    return ErrorParameters(
        kind=whole.kind[first],
        island=whole.island[first],
        spread=spread,
        shared=np.append(run, -1)[whole.shared[first]],
        front=front[:-1],
        key=whole.key[first],
    )


def _merged_parts(
    grid: Grid, smaller: Grid, run: Ints, terminal: Ints, spreading: scipy.sparse.csr_array
) -> SeriesCurrents:
    """Return the parts of the terminals that remain, in terms of the nodes that remain."""
    parts = grid.model_errors.parts
    has_entries = np.append(np.diff(smaller.terminals.indptr) > 0, False)  # an idle node has none
    kept = np.flatnonzero(has_entries[terminal[parts.terminal]])
    position = np.full(len(parts.terminal), -1)
    position[kept] = np.arange(len(kept))
    part = position.repeat(np.diff(parts.indptr))
    terms = np.flatnonzero((part >= 0) & (parts.admittance != 0))
    spread = spreading[grid.terminals.node[parts.entry[terms]]].tocoo()
    terms = terms[spread.row]
    at = terminal[parts.terminal[kept]]
    entry = smaller.entries_at(at[part[terms]], spread.col, among=len(smaller.terminals.at))
    is_there = entry >= 0
    terms = terms[is_there]
    return SeriesCurrents(
        terminal=at,
        impedance=np.append(run, -1)[parts.impedance[kept]],
        ratio=np.append(run, -1)[parts.ratio[kept]],
        indptr=part[terms].searchsorted(np.arange(len(kept) + 1)),
        entry=entry[is_there],
        admittance=parts.admittance[terms] * spread.data[is_there],
        exponent=parts.exponent[terms],
    )


def merged_errors(
    grid: Grid, smaller: Grid, remains: Bools, terminal: Ints, spreading: scipy.sparse.csr_array
) -> MergedErrors:
    """Carry a grid's model errors over to the `smaller` one, in which some sites remain.

    `terminal` has each terminal's number there, or -1. `spreading` gives all nodes' voltages.
    """
    terminals = len(smaller.terminals.at)
    if not grid.model_errors.size:
        return MergedErrors(ModelErrors.none(terminals), np.zeros(0, np.int64))
    run = _runs(grid, remains)
    parts = _merged_parts(grid, smaller, run, terminal, spreading)
    parameters = _merged_parameters(grid, smaller, run, parts)
    no_branches = np.zeros((0, 2), np.int64)
    return MergedErrors(ModelErrors.of(parameters, parts, no_branches, terminals), run)
