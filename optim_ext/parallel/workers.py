"""``workers``: a number of processes, a map-like callable or a Dask ``Client``, behind one interface."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from copy import deepcopy
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.parallel.cluster import completed_on_dask, dask_client, forget_on_dask
from optim_ext.parallel.parcels import Lacking, Parcel, new_token
from optim_ext.parallel.tasks import Raised, Task

CHUNKS_PER_WORKER = 4  # few enough that sending them costs little, and enough to even out the load


class Workers:
    """Those of one solve. ``open_workers`` says where the tasks go."""

    def __init__(self) -> None:
        self.run: Callable[[Task, Sequence[Any]], Generator[tuple[int, Any], None, None]]
        self.count: int | None = None  # if it is known
        self.solve, self.prefers_names = new_token(), True
        self.parcels: list[Parcel] = []
        self._sent: set[Parcel] = set()

    def parcel(self, function: Callable[[Any], Any]) -> Parcel:
        self.parcels.append(Parcel(function, self.solve, self.prefers_names))
        return self.parcels[-1]

    def completed(self, parcel: Parcel, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
        """The index of each item as it is finished, with the function's value there or a ``Raised``."""
        task, pending = Task(parcel, np.geterr(), is_awaited=parcel not in self._sent), dict(enumerate(items))
        self._sent.add(parcel)
        while pending:
            indices, lacking = list(pending), frozenset[str]()
            with closing(self.run(task, list(pending.values()))) as answers:
                for position, answer in answers:
                    if isinstance(answer, Lacking):
                        lacking |= answer.names
                    else:
                        del pending[indices[position]]
                        yield indices[position], answer
            parcel.supply(lacking)
            task.is_awaited = True


class PointMapper:
    """Shares out the points of a finite difference."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._parcels: dict[int, Parcel] = {}  # by the id of the function, which its parcel keeps alive

    def expect(self, function: Callable[[Vector], Any]) -> Parcel:
        """A worker that was forked before a function was known has to be replaced."""
        if id(function) not in self._parcels:
            self._parcels[id(function)] = self._workers.parcel(partial(_at_each, function))
        return self._parcels[id(function)]

    def __call__(self, function: Callable[[Vector], Any], points: list[Vector]) -> list[Any]:
        count = self._workers.count
        chunks = _split(points, len(points) if count is None else min(CHUNKS_PER_WORKER * count, len(points)))
        values = dict(self._workers.completed(self.expect(function), chunks))
        ordered = [values[index] for index in range(len(chunks))]
        for value in ordered:
            if isinstance(value, Raised):
                raise value.error  # the first, which is the one that a single process would have met
        return [value for chunk in ordered for value in chunk]


def open_mapper(workers: Any) -> AbstractContextManager[PointMapper | None]:
    """What evaluates the points of a finite difference during one solve: None for this process."""
    return nullcontext() if workers is None or (type(workers) is int and workers == 1) else _open_mapper(workers)


@contextmanager
def _open_mapper(workers: Any) -> Iterator[PointMapper]:
    with open_workers(workers) as opened:
        yield PointMapper(opened)


@contextmanager
def open_workers(workers: Any) -> Iterator[Workers]:
    """Processes that are started here end with the block. The user's own pool or cluster is left running."""
    opened = Workers()
    if (client := dask_client(workers)) is not None:
        opened.run, opened.count = partial(completed_on_dask, client), max(sum(client.nthreads().values()), 1)
        opened.prefers_names = False  # as in Dask itself, whose workers outlive many a change in the script's globals
        try:
            yield opened
        finally:
            forget_on_dask(client, opened.solve)
    elif callable(workers):
        opened.run = partial(_completed_in_order, workers)
        yield opened
    elif (count := _process_count(workers)) == 1:
        opened.run, opened.count = partial(_completed_in_order, map), 1
        yield opened
    else:
        from optim_ext.parallel.processes import ProcessPool  # multiprocessing is slow to import

        pool = ProcessPool(count, opened.parcels)
        opened.run, opened.count = pool.completed, count
        try:
            try:
                yield opened
            except Exception:
                pool.dismiss_idle()
                raise
            pool.dismiss_idle()
        finally:
            pool.end()  # after an interrupt, idle workers too: they may keep a program running between calls


def _split(points: list[Vector], parts: int) -> list[list[Vector]]:
    """As evenly as can be, and the longer chunks first, so that the workers finish together."""
    size, longer = divmod(len(points), parts)
    return [points[i * size + min(i, longer) : (i + 1) * size + min(i + 1, longer)] for i in range(parts)]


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
