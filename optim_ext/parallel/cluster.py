"""Workers on a Dask cluster."""

import sys
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Any

from optim_ext.parallel.parcels import forget, store
from optim_ext.parallel.tasks import Raised, Task


def dask_client(workers: Any) -> Any:
    """The ``Client`` that ``workers`` is, or whose ``map`` it is: that one returns futures, not values."""
    distributed, owner = sys.modules.get("distributed"), getattr(workers, "__self__", workers)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def completed_on_dask(client: Any, task: Task, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
    """The parcel goes straight to the workers, and not into the graph: Dask would keep moving and dropping its copies.

    A worker that joins later, or in place of a lost one, answers that it lacks the parcel.
    """
    from distributed import KilledWorker, as_completed

    sent = task.sent(with_parcel=False)
    if task.is_awaited:
        try:
            client.run(store, task.parcel.key, task.parcel.packed())
        except OSError:  # a worker is out of reach
            sent = task.sent(with_parcel=True)
    futures = client.map(sent, items, key="optim_ext", pure=False)
    indices = {future.key: index for index, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                value = future.result()
            except KilledWorker as error:  # this item has brought down one worker after another
                value = Raised(error)
            yield indices[future.key], value
    finally:
        if unfinished := [future for future in futures if not future.done()]:
            client.cancel(unfinished)


def forget_on_dask(client: Any, solve: bytes) -> None:
    with suppress(Exception):  # a cluster that has gone holds nothing
        client.run(forget, solve, on_error="ignore")
