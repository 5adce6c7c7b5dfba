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

KEPT_BATCHES = 8  # of answers, some parts of which the solver may yet ask for


class Exchange:
    """The solver's thread holds this and nothing of its caller's, so that an abandoned caller can be collected."""

    def __init__(self) -> None:
        self.points: list[Vector] | None = None  # the open question
        self.result: Any = None
        self._questions: SimpleQueue[list[Vector] | BaseException | None] = SimpleQueue()
        self._answers: SimpleQueue[list[tuple[Any, ...]] | None] = SimpleQueue()
        self._unread: deque[dict[tuple[int, bytes], Any]] = deque(maxlen=KEPT_BATCHES)
        self._upcoming: deque[Vector] = deque()
        self._thread: threading.Thread | None = None
        self._is_closed = False

    def start(self, solve: Callable[[], Any]) -> None:
        run = contextvars.copy_context().run  # carries NumPy's error settings over
        self._thread = threading.Thread(target=run, args=(self._run, solve), name="optim_ext.AskTell", daemon=True)
        self._await_question(self._thread.start)

    def answer(self, answers: list[tuple[Any, ...]]) -> None:
        """Each point's answer has a part for each ``Output``."""
        self.points = None
        self._await_question(lambda: self._answers.put(answers))

    def close(self) -> None:
        self._is_closed, self.points = True, None
        self._answers.put(None)
        if self._thread is not None and self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()

    def map(self, task: Callable[[list[Vector]], Any], chunks: list[list[Vector]]) -> list[Any]:
        """The ``workers`` option, which sees the points of a finite difference before the first is evaluated."""
        self._upcoming.extend(point for chunk in chunks for point in chunk)
        try:
            return [task(chunk) for chunk in chunks]
        finally:
            self._upcoming.clear()

    def value(self, part: int, x: Vector) -> Any:
        """In the solver's thread: one part of the answer at ``x``, asked for unless it came with another."""
        if self._upcoming:
            self._upcoming.popleft()  # which is x
        if self._batch_with(part, x) is None:
            points = [x, *(point for point in self._upcoming if self._batch_with(part, point) is None)]
            self._questions.put(points)
            answers = None if self._is_closed else self._answers.get()
            if answers is None:
                raise Stop(Status.INTERRUPTED)
            told = zip(points, answers, strict=True)
            self._unread.appendleft(
                {(k, point.tobytes()): item for point, answer in told for k, item in enumerate(answer)}
            )
        batch = self._batch_with(part, x)
        assert batch is not None
        return batch.pop((part, x.tobytes()))

    def _batch_with(self, part: int, x: Vector) -> dict[tuple[int, bytes], Any] | None:
        return next((batch for batch in self._unread if (part, x.tobytes()) in batch), None)

    def _run(self, solve: Callable[[], Any]) -> None:
        ending = None
        try:
            self.result = solve()
        except Stop:  # closed before the first values, so there is no point to return
            pass
        except BaseException as error:
            ending = error
        self._questions.put(ending)

    def _await_question(self, set_going: Callable[[], None]) -> None:
        try:
            set_going()
            message = self._questions.get()
            if isinstance(message, BaseException):
                raise message
        except BaseException as error:  # the solver's, or Ctrl-C while it works
            self.close()
            if isinstance(error, KeyboardInterrupt):
                vars(error).setdefault("result", self.result)
            raise
        self.points = message
        if message is None:
            self.close()


class Output:
    """One part of the model's answers, as the function that a method calls."""

    def __init__(self, exchange: Exchange, part: int) -> None:
        self._exchange, self._part = exchange, part

    def __call__(self, x: Vector) -> Any:
        return self._exchange.value(self._part, x)
