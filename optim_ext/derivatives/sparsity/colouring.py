"""Groups the columns of a sparse matrix so that one difference gives every column of a group (Curtis, Powell, Reid)."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Indices, Sparse, Vector


class Colouring:
    """The entries of a pattern, and groups of columns of which no two share a row."""

    def __init__(self, rows: Indices, columns: Indices, colours: Indices) -> None:
        """``colours`` has one number for each column. A column with no entries is in no group."""
        self.rows, self.columns, self.colours = rows, columns, colours
        filled = np.flatnonzero(np.bincount(columns, minlength=colours.size))
        self.groups = [filled[members] for members in _members(colours[filled])]
        self._entries = [(entries, rows[entries]) for entries in _members(colours[columns])]

    def pick(self, changes: Iterable[Vector]) -> Vector:
        """What each entry's column did to its row, from the change in all the rows that each group made."""
        rises = np.empty(self.rows.size)
        for (entries, rows), change in zip(self._entries, changes, strict=True):
            rises[entries] = change[rows]
        return rises


def coloured(rows: Indices, columns: Indices, width: int) -> Colouring:
    """A greedy colouring, which takes the columns in their order: that is the best one for a band."""
    shared = np.bincount(rows)[rows] > 1  # an entry that is alone in its row is in nobody's way
    lengths = np.bincount(columns[shared], minlength=width)
    contested = np.flatnonzero(lengths)
    rows_of, starts = rows[shared][_order(columns[shared])].tolist(), [0, *lengths[contested].cumsum().tolist()]
    taken, chosen = [0] * (int(rows.max(initial=0)) + 1), []  # for each row, a bit for each colour that it has met
    for start, end in pairwise(starts):
        met, own_rows = 0, rows_of[start:end]
        for row in own_rows:
            met |= taken[row]
        lowest_free = ~met & (met + 1)
        for row in own_rows:
            taken[row] |= lowest_free
        chosen.append(lowest_free.bit_length() - 1)
    colours = np.zeros(width, np.intp)
    colours[contested] = chosen
    return Colouring(rows, columns, colours)


def ones_at(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    """The pattern with these entries, which may repeat."""
    return sp.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=shape)


def _members(labels: Indices) -> list[Indices]:
    """The positions of each label that occurs, in the order of the labels."""
    order, counts = _order(labels), np.bincount(labels)
    return [order[start:end] for start, end in pairwise([0, *counts[counts > 0].cumsum().tolist()])]


def _order(labels: Indices) -> Indices:
    short = labels.astype(np.min_scalar_type(labels.max(initial=0)))  # NumPy sorts these by radix
    return short.argsort(kind="stable")
