"""Worker processes on this machine.

The standard pools do not serve: when a worker dies, one hangs and the other fails every task that is left.
"""

import multiprocessing
import signal
import time
from collections.abc import Callable, Collection, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from optim_ext.parallel.answers import dumps
from optim_ext.parallel.descendants import end_with_descendants
from optim_ext.parallel.interrupts import interrupts_deferred
from optim_ext.parallel.parcels import Key, Parcel, inherit
from optim_ext.parallel.tasks import Raised, Task

EXIT_SECONDS = 2.0  # for idle workers to flush their output and leave


class ProcessPool:
    """Starts up to ``size`` processes as they are needed, by ``multiprocessing``'s current start method.

    Under ``fork`` they inherit those of ``parcels`` that are there by then, and nothing is pickled on the way out.
    """

    def __init__(self, size: int, parcels: Collection[Parcel]) -> None:
        self._size, self._parcels = size, parcels
        self._workers: list[_Worker] = []

    def completed(self, task: Task, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
        """The index and value of each item as it is finished. A worker that dies costs only its own item."""
        forks, waiting = multiprocessing.get_start_method() == "fork", list(enumerate(items))[::-1]
        self._end([worker for worker in self._workers if worker.is_busy or not worker.process.is_alive()])
        if forks:
            self._dismiss([worker for worker in self._workers if task.parcel.key not in worker.keys])
        else:
            task.parcel.packed()  # if this fails, no process need start
        busy: dict[_Worker, int] = {}
        while waiting or busy:
            while len(self._workers) < min(self._size, len(waiting) + len(busy)):
                with interrupts_deferred():
                    self._workers.append(_Worker(self._parcels if forks else ()))
            for worker in [worker for worker in self._workers if worker not in busy][: len(waiting)]:
                busy[worker], item = waiting.pop()
                worker.send(task, item)
            ready = wait([sign for worker in busy for sign in worker.signs])
            for worker in [worker for worker in busy if any(sign in ready for sign in worker.signs)]:
                value = worker.receive()
                if worker.is_busy:  # it will never answer
                    self._end([worker])
                    value = Raised(RuntimeError(f"a worker process died, with exit code {worker.process.exitcode}"))
                yield busy.pop(worker), value

    def dismiss_idle(self) -> None:
        self._dismiss([worker for worker in self._workers if not worker.is_busy])

    def end(self) -> None:
        self._end(self._workers.copy())

    def _dismiss(self, workers: list["_Worker"]) -> None:
        for worker in workers:
            with suppress(OSError):
                worker.pipe.send(None)
        deadline = time.monotonic() + EXIT_SECONDS
        for worker in workers:
            wait([worker.process.sentinel], max(deadline - time.monotonic(), 0))
        self._end(workers)

    def _end(self, workers: list["_Worker"]) -> None:
        if not workers:
            return
        with interrupts_deferred():
            end_with_descendants({w.process.pid for w in workers if w.process.pid and w.process.is_alive()})
            for worker in workers:
                worker.process.kill()
                worker.process.join()
                worker.pipe.close()
                self._workers.remove(worker)


class _Worker:
    def __init__(self, inherited: Collection[Parcel]) -> None:
        functions = {parcel.key: parcel.function for parcel in inherited}
        self.pipe, other_end = multiprocessing.Pipe()
        # Python ends a daemon as it exits. It would wait for ever for any other worker that had been overlooked.
        self.process = multiprocessing.Process(target=_serve, args=(other_end, functions), daemon=True)
        self.process.start()
        other_end.close()
        self.keys, self.is_busy = set(functions), False
        self.signs: tuple[Any, ...] = self.pipe, self.process.sentinel  # of an answer, and of its death

    def send(self, task: Task, item: Any) -> None:
        message, self.is_busy = (task.sent(with_parcel=task.parcel.key not in self.keys), item), True
        self.keys.add(task.parcel.key)
        with suppress(OSError):  # it has died, which ``receive`` finds
            self.pipe.send(message)

    def receive(self) -> Any:
        """If it has died it stays busy."""
        with suppress(EOFError, OSError):
            if self.pipe.poll():
                value, self.is_busy = self.pipe.recv(), False
                return value
        wait([self.process.sentinel], EXIT_SECONDS)
        return None


def _serve(pipe: Connection, inherited: dict[Key, Callable[[Any], Any]]) -> None:
    """A worker's life: it answers until it is dismissed, or its parent is gone."""
    # Ctrl-C reaches every process, and the parent decides. Programs that are started from here ignore it too, so their
    # family tree is still whole when the parent comes to end them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # not a handler that came with the fork
    multiprocessing.current_process().daemon = False  # a daemon may not start processes
    inherit(inherited)
    parent = multiprocessing.parent_process()
    assert parent is not None
    with suppress(EOFError, ConnectionError):
        while parent.sentinel not in wait([pipe, parent.sentinel]) and (message := pipe.recv()):
            task, item = message
            value = task(item)
            try:
                answer = dumps(value)
            except Exception as error:
                answer = dumps(Raised(TypeError(f"workers: what a function returned cannot be pickled: {error}")))
            pipe.send_bytes(answer)
