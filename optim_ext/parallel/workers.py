"""``workers``: a number of processes, a map-like callable or a Dask ``Client``, behind one interface."""

import os
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

from optim_ext.linalg.arrays import Vector
from optim_ext.parallel.tasks import Raised, Task
from optim_ext.problem.calls import Mapper

CHUNKS_PER_WORKER = 4  # few enough that sending them costs little, and enough to even out the load


@dataclass(frozen=True, slots=True)
class Workers:
    completed: Callable[[Task, Sequence[Any]], Generator[tuple[int, Any], None, None]]  # (index, value), as they finish
    count: int | None = None  # if it is known


@contextmanager
def open_workers(workers: Any) -> Iterator[Workers]:
    """Processes that are started here end with the block. The user's own pool or cluster is left as it was."""
    if (client := _dask_client(workers)) is not None:
        yield Workers(partial(_completed_on_dask, client), max(sum(client.nthreads().values()), 1))
    elif callable(workers):
        yield Workers(partial(_completed_in_order, workers))
    elif (count := _process_count(workers)) == 1:
        yield Workers(partial(_completed_in_order, map), 1)
    else:
        from optim_ext.parallel.processes import ProcessPool  # multiprocessing is slow to import

        with closing(ProcessPool(count)) as pool:
            yield Workers(pool.completed, count)


@contextmanager
def open_mapper(workers: Any) -> Iterator[Mapper | None]:
    """What evaluates the points of a finite difference during one solve: None for this process."""
    if workers is None or (type(workers) is int and workers == 1):
        yield None
    else:
        with open_workers(workers) as opened:
            yield partial(_map_points, opened)


def _map_points(workers: Workers, function: Callable[[Vector], Any], points: list[Vector]) -> list[Any]:
    size = 1 if workers.count is None else -(-len(points) // (CHUNKS_PER_WORKER * workers.count))
    chunks = [points[first : first + size] for first in range(0, len(points), size)]
    with closing(workers.completed(Task(partial(_at_each, function)), chunks)) as completed:
        values = dict(completed)
    ordered = [values[index] for index in range(len(chunks))]
    for value in ordered:
        if isinstance(value, Raised):
            raise value.error  # the first, which is the one that a single process would have met
    return [value for chunk in ordered for value in chunk]


def _at_each(function: Callable[[Vector], Any], points: list[Vector]) -> list[Any]:
    return [deepcopy(function(point)) for point in points]  # a function may reuse the array that it returns


def _process_count(workers: Any) -> int:
    if workers is None:
        return 1
    if isinstance(workers, bool) or not isinstance(workers, Integral):
        raise TypeError(f"workers must be an integer, a map-like callable or a Dask Client, not {workers!r}")
    if workers == -1:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if int(workers) < 1:
        raise ValueError(f"workers must be at least 1, or -1 for every processor, but is {workers}")
    return int(workers)


def _completed_in_order(mapper: Any, task: Task, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
    values, count = mapper(task, items), 0
    for count, value in enumerate(values, 1):
        yield count - 1, value
    if count != len(items):
        raise ValueError(
            f"workers must return one value for each item, like map, but returned {count} for {len(items)}"
        )


def _dask_client(workers: Any) -> Any:
    """The ``Client`` that ``workers`` is, or whose ``map`` it is: that one returns futures, not values."""
    distributed, owner = sys.modules.get("distributed"), getattr(workers, "__self__", workers)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def _completed_on_dask(client: Any, task: Task, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
    """Nothing is scattered, so Dask can run again whatever a lost worker held."""
    from distributed import KilledWorker, as_completed

    task.payload()  # so that a function which cannot be sent gets our error
    futures = client.map(task, items, key="optim_ext", pure=False)
    indices = {future.key: index for index, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                value = future.result()
            except KilledWorker as error:  # this item has brought down one worker after another
                value = Raised(error)
            yield indices[future.key], value
    finally:
        client.cancel([future for future in futures if not future.done()])
