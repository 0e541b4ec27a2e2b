"""The records and arrays on which the sweeps of a radial grid work. `sweeps.py` has the symbols."""

from typing import Any, NamedTuple

import numpy as np

from ..linalg.arrays import Floats, Ints
from ..linalg.compiling import fields, record_type

INJECTION, NODE, SLACK = range(3)
VERTEX = record_type(
    fields(
        np.uint32,
        "kind",
        "number",  # half the column of its x in the state
        "parent",  # the same of the parent node; for a slack, of the node that it feeds
        "above",  # the parent's vertex. A slack stands for its node, and is above itself
        "island",
        "pair",  # the first of its own two equations: a balance, or the prior's
        "itself",  # where the Jacobian has that balance's slope in its own node,
        "up",  # in the parent,
        "down",  # and the slope of the parent's balance in this node
        "first last",  # its span in the list of rows
        "start length",  # its span in the list of unknowns
    )
)
UNKNOWN = record_type(
    fields(
        np.uint32,
        "column",  # in the state
        "row",  # its own equation
        "shared",  # for a model error: the entry of z that it scatters around, else 0;
        "itself down",  # and where the Jacobian has the slopes of the two balances in it
    )
)
LINK = record_type(
    fields(
        float,
        "w00 w01 w11",  # the covariance of the noise in the vertex's first two equations
        "r",  # 0 between two solves
    )
    + fields(
        np.uint32,
        "first last",  # its span of updates
        "is_read",  # whether rows are in use here or below
        "slot",  # its place among the covariances that are kept
    )
)
COLUMN = record_type(
    fields(
        float,
        "i0 i1",  # the first two rows of the inverse of the own equations' slope in x
        "l0 l1",  # the slope in x of the parent's balance
        "variance",  # of a model error
        "t",  # before the updates; 0 between two solves
    )
)
UPDATE = record_type(
    fields(
        float,
        "weight root",  # one over the innovation's variance, and over its standard deviation
        "cos sin",  # of the rotation that adds it to the parent's R
        "innovation",  # at z = 0, times the weight
    )
    + fields(np.int64, "row")  # or -1 for the vertex's R
)
Record = Any  # one element of an array of those


class SweepOrder(NamedTuple):
    """The order of the sweeps."""

    vertices: np.ndarray  # a VERTEX each, leaves first
    unknowns: np.ndarray  # an UNKNOWN each, by vertex
    rows: Ints  # of the readings and set points, by vertex
    first_angle: int  # the row of the first island's angle
    most_unknowns: int  # of any vertex
    shared_columns: Ints  # (islands, entries of z), of which the first means nothing;
    shared_rows: Ints  # and the rows of their priors


class SweepArrays(NamedTuple):
    """The arrays that the sweeps pass to each other.

    A last axis is as long as z, or as the longest x.
    """

    links: np.ndarray  # a LINK by vertex
    columns: np.ndarray  # a COLUMN by unknown
    slopes: Floats  # (vertices, 3, z): the first two rows of T, then R
    updates: np.ndarray  # an UPDATE for each row that is applied, and each R
    gains: Floats  # (updates, 2, x): h, of the row h x + u z; and the Kalman gain
    # (updates, 2, z): the innovation's slope in z times its weight; and what the rotation leaves.
    innovations: Floats
    # (islands, z + 1, z): normal equations in z and their right side; then the covariance and z.
    top: Floats
    filtered: Floats  # (x + 1, z): one vertex's T as it is updated; then u
    covariance: Floats  # (x + 1, x): its W likewise; then any vector of that length

    @classmethod
    def zeros(cls, tree: SweepOrder) -> "SweepArrays":
        """Make room for a new problem."""
        vertices = len(tree.vertices)
        most_updates = len(tree.rows) + tree.first_angle // 2  # each node may have an R
        islands, z = tree.shared_rows.shape
        x = tree.most_unknowns
        return cls(
            links=np.zeros(vertices, LINK),
            columns=np.zeros(len(tree.unknowns), COLUMN),
            slopes=np.zeros((vertices, 3, z)),
            updates=np.empty(most_updates, UPDATE),
            gains=np.empty((most_updates, 2, x)),
            innovations=np.empty((most_updates, 2, z)),
            top=np.zeros((islands, z + 1, z)),
            filtered=np.empty((x + 1, z)),
            covariance=np.empty((x + 1, x)),
        )
