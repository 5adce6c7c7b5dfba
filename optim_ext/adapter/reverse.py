"""Reverse communication: runs a solve in a thread, and turns its calls of the model into questions.

Only one of the two threads runs at a time, so the solve is the one that a direct call would make.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from optim_ext.linalg.arrays import Vector
from optim_ext.problem.status import Status, Stop

KEPT_BATCHES = 8  # of answers whose other part the solver may yet ask for


class Exchange:
    """The solver's thread holds this and nothing of its caller's, so that an abandoned caller can be collected."""

    def __init__(self) -> None:
        self.points: list[Vector] | None = None  # the open question
        self.result: Any = None
        self._questions: SimpleQueue[list[Vector] | BaseException | None] = SimpleQueue()
        self._answers: SimpleQueue[list[tuple[Any, ...]] | None] = SimpleQueue()
        self._unread: deque[dict[tuple[int, bytes], Any]] = deque(maxlen=KEPT_BATCHES)
        self._thread: threading.Thread | None = None
        self._is_closed = False

    def start(self, solve: Callable[[], Any]) -> None:
        run = contextvars.copy_context().run  # carries NumPy's error settings over
        self._thread = threading.Thread(target=run, args=(self._run, solve), name="optim_ext.AskTell", daemon=True)
        self._thread.start()
        self._await_question()

    def answer(self, answers: list[tuple[Any, ...]]) -> None:
        """Each point's answer has a part for each ``Output``."""
        self.points = None
        self._answers.put(answers)
        self._await_question()

    def close(self) -> None:
        self._is_closed, self.points = True, None
        self._answers.put(None)
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join()

    def map(self, function: Callable[[Vector], Any], points: list[Vector]) -> list[Any]:
        """The ``workers`` option, by which the points of a finite difference arrive together."""
        return self.values(function.part, points) if isinstance(function, Output) else list(map(function, points))

    def values(self, part: int, points: list[Vector]) -> list[Any]:
        """In the solver's thread: one part of the answer at each point, asked for unless it came with another."""
        found, keys = {}, [point.tobytes() for point in points]
        for batch in self._unread:
            found.update({i: batch.pop((part, key)) for i, key in enumerate(keys) if (part, key) in batch})
        if missing := [i for i in range(len(points)) if i not in found]:
            self._questions.put([points[i] for i in missing])
            answers = None if self._is_closed else self._answers.get()
            if answers is None:
                raise Stop(Status.INTERRUPTED)
            self._unread.append({})
            for i, answer in zip(missing, answers, strict=True):
                found[i] = answer[part]
                self._unread[-1].update({(k, keys[i]): value for k, value in enumerate(answer) if k != part})
        return [found[i] for i in range(len(points))]

    def _run(self, solve: Callable[[], Any]) -> None:
        ending = None
        try:
            self.result = solve()
        except Stop:  # closed before the first values, so there is no point to return
            pass
        except BaseException as error:
            ending = error
        self._questions.put(ending)

    def _await_question(self) -> None:
        try:
            message = self._questions.get()
            if isinstance(message, BaseException):
                raise message
        except BaseException:  # the solver's, or Ctrl-C while it works
            self.close()
            raise
        self.points = message
        if message is None:
            self.close()


class Output:
    """One part of the model's answers, as the function that a method calls."""

    def __init__(self, exchange: Exchange, part: int) -> None:
        self._exchange, self.part = exchange, part

    def __call__(self, x: Vector) -> Any:
        return self._exchange.values(self.part, [x])[0]
