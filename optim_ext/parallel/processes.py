"""Worker processes on this machine.

The standard pools do not serve: when a worker dies, one hangs and the other fails every task that is left.
"""

import multiprocessing
import signal
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

from optim_ext.parallel.tasks import Raised, Task, dumps, load_task

EXIT_SECONDS = 2.0  # for an idle worker to flush its output and leave


class ProcessPool:
    """Starts up to ``size`` processes as they are needed, by ``multiprocessing``'s current start method."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._idle: list[_Worker] = []

    def completed(self, task: Task, items: Sequence[Any]) -> Generator[tuple[int, Any], None, None]:
        """The index and value of each item as it is finished. A worker that dies costs only its own item."""
        payload, waiting = task.payload(), list(enumerate(items))[::-1]
        busy: dict[_Worker, int] = {}
        try:
            while waiting or busy:
                while waiting and len(busy) < self.size:
                    worker = self._idle.pop() if self._idle else _Worker()
                    busy[worker], item = waiting.pop()
                    worker.send(payload, item)
                ready = wait([sign for worker in busy for sign in worker.signs])
                for worker in [worker for worker in busy if any(sign in ready for sign in worker.signs)]:
                    value, index = worker.receive(), busy.pop(worker)
                    if worker.is_alive():
                        self._idle.append(worker)
                    yield index, value
        finally:
            for worker in busy:
                worker.kill()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().dismiss()


class _Worker:
    def __init__(self) -> None:
        self._pipe, other_end = multiprocessing.Pipe()
        self._process = multiprocessing.Process(target=_serve, args=(other_end,))
        self._process.start()
        other_end.close()
        self._payload: bytes | None = None  # of the task that it holds
        self.signs: tuple[Any, ...] = self._pipe, self._process.sentinel  # of an answer, and of its death

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def send(self, payload: bytes | None, item: Any) -> None:
        message, self._payload = (None if payload == self._payload else payload, item), payload
        try:
            self._pipe.send(message)
        except OSError:  # it has died, which ``receive`` reports
            self._process.kill()

    def receive(self) -> Any:
        try:
            if self._pipe.poll():
                return self._pipe.recv()
        except (EOFError, OSError):
            self._process.join(EXIT_SECONDS)
        self.kill()
        return Raised(RuntimeError(f"a worker process died, with exit code {self._process.exitcode}"))

    def dismiss(self) -> None:
        self.send(None, None)
        self._process.join(EXIT_SECONDS)
        self.kill()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def _serve(pipe: Connection) -> None:
    """A worker's life: it answers until it is sent no item, or its parent is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the parent decides
    parent = multiprocessing.parent_process()
    assert parent is not None
    while parent.sentinel not in wait([pipe, parent.sentinel]):
        payload, item = pipe.recv()
        if item is None:
            return
        if payload is not None:
            task = load_task(payload)
        pipe.send_bytes(dumps(task(item)))
