"""A first guess at which variables each entry of a first derivative depends on. It is checked and repaired later.

A row's second derivatives lie within those of its slopes that vary, and for a short row that is guess enough. For a
long one, such as the objective's gradient, a few columns are sampled and the offsets that recur are taken as a stencil:
right for separable functions, bands and regular meshes.
"""

import numpy as np

from optim_ext.derivatives.sparsity.colouring import ones_at
from optim_ext.derivatives.sparsity.probes import Response, spread_over
from optim_ext.linalg.arrays import Indices, Sparse

SHORT_ROW = 12
SAMPLED_COLUMNS = 6
WIDEST_STENCIL = 16  # offsets on one side
MOST_NEIGHBOURS = 64  # a variable that interacts with more than this many is a hub; if most do, the Hessian is dense


def guess_pattern(rows: Indices, columns: Indices, response: Response, given: Sparse | None) -> Sparse | None:
    """A row for each slope and a column for each variable; None if it is dense. ``given`` is the user's pattern."""
    n, shape = response.x.size, (rows.size, response.x.size)
    (varies,) = response.affected([np.arange(n)])
    is_short = np.bincount(rows, varies)[rows] <= SHORT_ROW
    short, long = np.flatnonzero(varies & is_short), np.flatnonzero(varies & ~is_short)
    height = int(rows.max(initial=0)) + 1
    guess = ones_at(short, rows[short], (rows.size, height)) @ ones_at(rows[short], columns[short], (height, n))
    if not long.size:
        return guess
    if given is not None:
        return guess + ones_at(long, columns[long], shape) @ given
    sample, votes, crowded = columns[spread_over(long, SAMPLED_COLUMNS)], np.zeros(n, int), 0
    for variable, affected in zip(sample, response.affected(sample[:, None]), strict=True):
        neighbours = columns[long[affected[long]]]
        crowded += np.unique(neighbours).size > MOST_NEIGHBOURS
        if crowded > SAMPLED_COLUMNS // 2:
            return None
        votes[np.abs(neighbours - variable)] += 1
    distances = np.flatnonzero(votes > 1 + crowded)
    if distances.size > WIDEST_STENCIL:
        return guess
    neighbours = columns[long][:, None] + np.union1d(distances, -distances)
    exists = (neighbours >= 0) & (neighbours < n)
    return guess + ones_at(np.broadcast_to(long[:, None], exists.shape)[exists], neighbours[exists], shape)
