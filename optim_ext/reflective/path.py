"""Minimises a quadratic along the paths that a direction takes through a box: reflected off the bounds, or projected.

Either path is ``s(t) = t p + sum_k w_k max(t - t_k, 0) e_i(k)``: at time ``t_k`` the speed of variable ``i(k)`` changes
by ``w_k``. The quadratic's slope along it is linear between those times, and what each event adds to that line
depends on the earlier events only through one row of the Hessian. So one triangular product and a few running sums
give every piece at once, and the search is exact at any number of breakpoints.
"""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Dense, Indices, Matrix, Vector, is_operator, row_indices, submatrix, with_data
from optim_ext.linalg.low_rank import LowRankSum

MOST_HALVINGS = 8  # of the search without the Hessian's entries

# What each bound does to the speed, for the projected path and the reflected one. The second ends at the far bound.
AT_NEAR_BOUND = np.array([-1.0, -2.0])
AT_FAR_BOUND = np.array([0.0, 1.0])


@dataclass(slots=True, eq=False, repr=False)
class BoxModel:
    """``q(s) = g's + s'Hs/2`` for ``low <= s <= high``, a box that holds zero."""

    gradient: Vector
    hessian: Matrix
    low: Vector
    high: Vector

    def value(self, step: Vector) -> float:
        return float(step @ (self.gradient + 0.5 * (self.hessian @ step)))

    def seen_from(self, step: Vector) -> "BoxModel":
        return BoxModel(self.gradient + self.hessian @ step, self.hessian, self.low - step, self.high - step)

    def contains(self, step: Vector) -> bool:
        return not np.count_nonzero((step < self.low) | (step > self.high))

    def stops(self, step: Vector) -> bool:
        """Whether the step takes some variable to the edge of the box."""
        return bool((((step == self.low) | (step == self.high)) & (step != 0)).any())

    def projected(self, step: Vector) -> Vector:
        return np.minimum(np.maximum(step, self.low), self.high)

    def reflected(self, step: Vector) -> Vector:
        return self.projected(2 * self.projected(step) - step)


def search_paths(model: BoxModel, direction: Vector, limit: float, reflect: bool = True) -> tuple[Vector, float]:
    """The lowest step on either path, up to ``limit`` times the direction, and its value."""
    product = model.hessian @ direction
    slope, curvature = float(model.gradient @ direction), float(direction @ product)
    straight = min(max(-slope / curvature, 0.0), limit) if curvature > 0 else limit
    near = np.maximum(model.high / direction, model.low / direction)  # NaN or infinite if a variable is at rest
    if not np.count_nonzero(near < straight):
        return straight * direction, straight * (slope + 0.5 * straight * curvature)
    if is_operator(model.hessian) or isinstance(model.hessian, LowRankSum):
        return _search_by_halving(model, direction, straight, float(np.nanmin(near)), reflect)

    first = (near < limit).nonzero()[0]
    far = near[first] + (model.high[first] - model.low[first]) / np.abs(direction[first])
    again = far < limit
    times = np.concatenate([near[first], far[again]])
    order = times.argsort()
    times, variables = times[order], np.concatenate([first, first[again]])[order]
    turns = np.where(order < first.size, AT_NEAR_BOUND[:, None], AT_FAR_BOUND[:, None]) * direction[variables]

    # On each piece the slope is levels + t * curvatures. There is a row for each path.
    earlier, diagonal = _coupling(model.hessian, variables, np.concatenate([turns, turns * times]))
    pull, own = product[variables] + earlier[:2], diagonal * turns
    levels = _running(slope, turns * (model.gradient[variables] - times * (pull + own) - earlier[2:]))
    curvatures = _running(curvature, turns * (2 * pull + own))
    edges = np.concatenate([[0.0], times, [limit]])
    spans, slopes = edges[1:] - edges[:-1], levels + edges[:-1] * curvatures
    advances = np.where(curvatures > 0, np.minimum(np.maximum(-slopes / curvatures, 0.0), spans), spans)
    values = _running(0.0, (spans * (slopes + 0.5 * spans * curvatures))[:, :-1])
    values += advances * (slopes + 0.5 * advances * curvatures)
    path, piece = divmod(int(values[: 1 + reflect].argmin()), spans.size)
    step = (model.reflected if path else model.projected)((edges[piece] + advances[path, piece]) * direction)
    return step, model.value(step)


def _running(start: float, increments: Dense) -> Dense:
    sums = np.empty((len(increments), increments.shape[1] + 1))
    sums[:, 0], sums[:, 1:] = start, increments
    return sums.cumsum(axis=1)


def _coupling(hessian: Matrix, variables: Indices, weights: Dense) -> tuple[Dense, Vector]:
    """For each event, the earlier events' weights times its row of the Hessian; and its diagonal entry."""
    block = submatrix(hessian, variables, variables)
    if isinstance(block, np.ndarray):
        rank = np.arange(variables.size)
        return weights @ (block * (rank[:, None] < rank)), block.diagonal()
    earlier = with_data(block, block.data * (block.indices < row_indices(block)))
    return (earlier @ weights.T).T, block.diagonal()


def _search_by_halving(
    model: BoxModel, direction: Vector, length: float, first_bound: float, reflect: bool
) -> tuple[Vector, float]:
    """The best of a few points on the paths, for a Hessian that only multiplies."""
    best, lowest = np.zeros(direction.size), 0.0
    for halvings in range(1, MOST_HALVINGS + 2):
        steps = [path(length * direction) for path in (model.projected, model.reflected)[: 1 + reflect]]
        step, value = min(((step, model.value(step)) for step in steps), key=lambda pair: pair[1])
        if value < lowest:
            best, lowest = step, value
        elif lowest < 0:
            break
        if length <= first_bound:
            break
        length = max(length / 2, first_bound) if halvings < MOST_HALVINGS else first_bound
    return best, lowest
