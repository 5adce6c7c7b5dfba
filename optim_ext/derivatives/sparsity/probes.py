"""Finds which outputs of a black box depend on which variables, from far fewer evaluations than there are variables.

An output that does not depend on a variable is unchanged, to the last bit, when that variable moves. So the pattern
is found level by level: the variables are cut into blocks, the blocks are coloured by what is known so far, and four
evaluations for each colour tell which quarters of each block matter to each output. With ``k`` entries in a row that
is ``O(k log n)`` evaluations.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np

from optim_ext.derivatives.sparsity.colouring import Colouring, coloured
from optim_ext.linalg.arrays import Indices, Mask, Sparse, Vector, scattered
from optim_ext.problem.calls import BATCH_NUMBERS
from optim_ext.problem.domain import Domain
from optim_ext.problem.function import Function

# Relative steps: long enough to show a weak dependence. The shorter ones are for a function with an edge nearby.
REACHES = (1e-3, 1e-5, 1e-7)
GENERIC_DISTANCE = 50  # in steps: far enough for terms of third and fourth order to show
SPLIT_BITS = 2  # quarters cost as many evaluations as halves, and half as many colourings
SUSPECTS_TRIED = 3

Evaluate: TypeAlias = Callable[[Iterable[Vector]], Iterable[Vector]]  # the outputs at each point; NaN if there are none


@dataclass(slots=True, eq=False, repr=False)
class Response:
    """How a vector function changes when some of the variables take their steps from ``x``."""

    evaluate: Evaluate
    x: Vector
    values: Vector
    steps: Vector  # signed; any choice of them stays within the bounds
    noise: Vector | float = 0.0  # a change of no more than this does not show a dependence

    def changes(self, groups: Iterable[Indices | Mask]) -> Iterator[Vector]:
        """The change in the outputs that each group of variables makes."""
        return (outputs - self.values for outputs in self.evaluate(map(self._moved, groups)))

    def along(self, offset: Vector) -> Vector:
        (outputs,) = self.evaluate([self.x + offset])
        return outputs - self.values

    def affected(self, groups: Iterable[Indices | Mask]) -> Iterator[Mask]:
        """The outputs that each group changes. One that is not finite counts, since too full a pattern does no harm."""
        return (~(np.abs(change) <= self.noise) for change in self.changes(groups))

    def slopes(self, colouring: Colouring) -> Vector:
        """Forward differences, one for each entry."""
        return colouring.pick(self.changes(colouring.groups)) / self.steps[colouring.columns]

    def _moved(self, group: Indices | Mask) -> Vector:
        point = self.x.copy()
        point[group] += self.steps[group]
        return point


def outputs_at(function: Function, domain: Domain, points: Iterable[Vector]) -> Iterator[Vector]:
    """The outputs at each point, evaluated in batches of bounded size. They are NaN outside the guards."""
    remaining, most = iter(points), max(BATCH_NUMBERS // (8 * max(domain.full_size, function.size)), 1)
    while batch := list(islice(remaining, most)):
        if not domain.guards:
            yield from function.at_each(map(domain.embed, batch))
            continue
        allowed = [domain.allows(point, function) for point in batch]
        outputs = np.full((len(batch), function.size), np.nan)
        outputs[allowed] = function.at_each(domain.embed(point) for point, ok in zip(batch, allowed, strict=True) if ok)
        yield from outputs


def signed_steps(domain: Domain, x: Vector, lengths: Vector) -> Vector:
    """Steps of up to these lengths, two of which still fit within the bounds, and which ``x`` takes exactly."""
    room_up, room_down = (domain.upper - x) / 3, (x - domain.lower) / 3
    upward = (room_up >= lengths) | (room_up >= room_down)
    return (x + np.where(upward, np.minimum(lengths, room_up), -np.minimum(lengths, room_down))) - x


def uneven_steps(domain: Domain, x: Vector, reach: float, turn: int = 0) -> Vector:
    """Steps of about ``reach`` times each variable's size. No two are alike, so that their effects do not cancel."""
    return signed_steps(
        domain, x, reach * np.minimum(domain.lengths(x), domain.width) * np.abs(scattered(x.size, turn))
    )


def generic_probes(domain: Domain, x: Vector) -> Iterator[tuple[Vector, Vector]]:
    """Points near ``x``, with steps from them, ever closer in. At a start such as 0, many entries vanish by chance."""
    centre = domain.clip(x + 0.1 * (domain.anchor - x)) if domain.guards else x
    for reach in REACHES:
        base = centre + uneven_steps(domain, centre, GENERIC_DISTANCE * reach, turn=1)
        yield base, uneven_steps(domain, base, reach)


def spread_over(indices: Indices, count: int, turn: int = 0) -> Indices:
    """A sample that is the same in every run."""
    return np.random.default_rng(turn).choice(indices, min(count, indices.size), replace=False)


def find_pattern(response: Response, outputs: Indices, longest: int) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of the entries of ``outputs``; and those outputs that have too many to be worth finding."""
    n = response.x.size
    shift = -(-max(n - 1, 1).bit_length() // SPLIT_BITS) * SPLIT_BITS  # a variable's block is its index >> shift
    rows, blocks, long_outputs = outputs, np.zeros(outputs.size, np.intp), [outputs[:0]]
    parts = np.arange(1 << SPLIT_BITS)
    while shift and rows.size:
        colours = coloured(rows, blocks, ((n - 1) >> shift) + 1).colours
        if colours.max() > 4 * longest:  # short rows, but so tangled that the colours save nothing
            return rows[:0], blocks[:0], np.concatenate([*long_outputs, np.unique(rows)])
        shift -= SPLIT_BITS
        rows, blocks = np.repeat(rows, parts.size), ((blocks << SPLIT_BITS)[:, None] + parts).ravel()
        exists = blocks <= (n - 1) >> shift
        finer = Colouring(rows[exists], blocks[exists], ((colours << SPLIT_BITS)[:, None] + parts).ravel())
        found = finer.pick(response.affected(_variables_of(group, shift, n) for group in finer.groups)) > 0
        rows, blocks = finer.rows[found], finer.columns[found]
        is_long = np.bincount(rows) > longest
        long_outputs.append(np.flatnonzero(is_long))
        rows, blocks = rows[~is_long[rows]], blocks[~is_long[rows]]
    return rows, blocks, np.concatenate(long_outputs)


def lacks_entries(response: Response, matrix: Sparse, suspects: Indices, turn: int) -> bool:
    """Whether one of a few ``suspects`` depends on a variable that its row of ``matrix`` does not have.

    Curvature and noise also make a row mispredict a change. This test cannot be misled by them.
    """
    tried = spread_over(suspects, SUSPECTS_TRIED, turn)
    others = np.ones((tried.size, response.x.size), bool)
    for outside, row in zip(others, tried, strict=True):
        outside[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]] = False
    noise = np.broadcast_to(response.noise, response.values.shape)
    return any(abs(change[row]) > noise[row] for row, change in zip(tried, response.changes(others), strict=True))


def _variables_of(blocks: Indices, shift: int, n: int) -> Indices:
    variables = ((blocks << shift)[:, None] + np.arange(1 << shift)).ravel()
    return variables[variables < n]
