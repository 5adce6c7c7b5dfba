"""What a sparse factor would cost, in memory and in time, before any of it is computed."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Sparse, submatrix, with_data

DISSECTION_FLOPS = 15.0  # times the cube of the widest front: the operations in factoring a well-ordered mesh
DISSECTION_ENTRIES = 40.0  # and times its square, the entries of the factor
TRIFLING_FLOPS = 1e9  # an estimate below this is not worth improving
MEMORY_SHARE = 0.7  # of the process's memory, for one factor


class Fill(NamedTuple):
    entries: float
    flops: float


def fill_from_fronts(matrix: Sparse) -> Fill:
    """From the fronts of a breadth-first ordering of a symmetric pattern. Right for meshes, and too high for trees."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import, and only large problems need it

    counts = np.diff(matrix.indptr)
    sparse = np.flatnonzero(counts <= 10 * np.sqrt(counts.size))
    dense_rows = counts.size - sparse.size
    if not sparse.size:
        return Fill(dense_rows**2 / 2, dense_rows**3 / 3)
    graph = sp.csr_array(submatrix(matrix, sparse, sparse) if dense_rows else matrix)
    position = np.empty(sparse.size, np.intp)
    position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(sparse.size)
    # A row is in the front from its first neighbour's turn until its own.
    first, filled = position.copy(), np.diff(graph.indptr) > 0
    if graph.nnz:
        neighbours = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1][filled])
        first[filled] = np.minimum(first[filled], neighbours)
    fronts = np.cumsum(np.bincount(first, minlength=sparse.size) - 1.0) + dense_rows
    widest = float(fronts.max())
    entries = min(float(fronts.sum()), DISSECTION_ENTRIES * widest**2) + counts.size
    return Fill(entries, min(float(fronts @ fronts), DISSECTION_FLOPS * widest**3))


def estimated_fill(lower: Sparse) -> Fill:
    """Where no ordering counts it. Vertices of low degree go first, which leaves little of a tree or a network."""
    size = lower.shape[0]
    if size**3 / 3 < TRIFLING_FLOPS:
        return Fill(size**2 / 2, size**3 / 3)
    graph = with_data(lower, np.ones(lower.nnz, bool))
    graph = sp.csr_array(graph + graph.T)
    if (fill := fill_from_fronts(graph)).flops < TRIFLING_FLOPS:
        return fill
    entries, most_links, rng = 0.0, 2 * graph.nnz, np.random.default_rng(0)
    while graph.shape[0] > 1 and graph.nnz <= most_links:
        degrees = np.diff(graph.indptr)
        ranks = degrees + rng.random(degrees.size)
        is_next = (ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])) & (
            degrees <= 2 * degrees.mean()
        )
        if not degrees.size / 50 < np.count_nonzero(is_next) < degrees.size:
            break
        rest = graph[~is_next]
        links = rest[:, is_next]
        entries, graph = entries + float(degrees[is_next].sum()), sp.csr_array(rest[:, ~is_next] + links @ links.T)
    core = fill_from_fronts(graph)
    return min(fill, Fill(entries + core.entries, core.flops), key=lambda fill: fill.flops)


def memory_for_a_factor() -> float:
    """In bytes. It depends on the limits, not on what is free just now, so that the same input takes the same route."""
    limit = _machine_memory()
    with suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = min(limit, address_space)
    return MEMORY_SHARE * limit


@cache
def _machine_memory() -> float:
    """Or the container's. Where neither can be read, a failed allocation is the only sign."""
    limit = np.inf
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limit = min(limit, int(Path("/sys/fs/cgroup", name).read_text()))
    return limit
