"""Calls of the user's code: counted, timed, and held to the budgets."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import islice
from time import perf_counter
from typing import Any, TypeAlias

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.linalg.threads import users_threads
from optim_ext.problem.status import Status, Stop

Mapper: TypeAlias = Callable[[Callable[[Vector], Any], list[Vector]], Iterable[Any]]

BATCH_NUMBERS = 2**22  # the most coordinates in one batch of points, so that a batch is never n by n


class _Escaping(BaseException):
    """Carries a user's ``StopIteration`` past our iterators, which would swallow it or turn it into another error."""


class _WithUsersThreads:
    """No generator: one that Ctrl-C had left half way would change the settings when collected, after the solve."""

    def __init__(self, **errstate: Any) -> None:
        self._errstate = np.errstate(**errstate)

    def __enter__(self) -> None:
        self._errstate.__enter__()
        users_threads.__enter__()

    def __exit__(self, *error: Any) -> None:
        users_threads.__exit__(*error)
        self._errstate.__exit__(*error)


@dataclass(slots=True, eq=False, repr=False)
class Session:
    """What all the calls of one solve share. They are made within ``with session:``."""

    mapper: Mapper | None = None  # evaluates the points of a finite difference together
    deadline: float = np.inf  # on perf_counter's clock
    seconds: float = 0.0  # spent in the user's code
    # The solvers silence NumPy's floating-point warnings; the user's code keeps the settings that it had.
    errstate: Any = field(default_factory=np.geterr)
    holds_threads: bool = False  # whether the solver keeps the BLAS to one thread, which the user's code is spared

    def in_users_code(self) -> AbstractContextManager[Any]:
        return (_WithUsersThreads if self.holds_threads else np.errstate)(**self.errstate)

    def __enter__(self) -> "Session":
        np.seterr(all="ignore")  # infinities and NaNs are tested for where they matter
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        np.seterr(**self.errstate)
        if isinstance(error, _Escaping):
            raise error.args[0] from error.args[0].__cause__


@dataclass(slots=True, eq=False, repr=False)
class WithArguments:
    """A function with its extra arguments, in a form that pickles if they do."""

    function: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *leading: Any) -> Any:
        return self.function(*leading, *self.args)


class Call:
    """One function of the user's. It gets copies of its arguments, and ``convert`` checks and copies its result."""

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], convert: Callable[[Any], Any], session: Session
    ) -> None:
        self.function = WithArguments(function, args) if args else function
        self.convert, self.session = convert, session
        self.count = 0
        self.limit = np.inf
        self.last_point: Vector | None = None  # of the latest call, unless that was one of a batch

    def __call__(self, x: Vector, *others: Vector) -> Any:
        session, start = self.session, self._admit(1)
        try:
            with session.in_users_code():
                result = self.function(x.copy(), *map(np.copy, others)) if others else self.function(x.copy())
        except StopIteration as error:
            raise _Escaping(error) from None
        session.seconds += perf_counter() - start
        self.last_point = x
        return self.convert(result)

    def batch(self, points: Iterable[Vector], convert: Callable[[Any], Any] | None = None) -> list[Any]:
        """The results at many points, which are handed over without a copy."""
        convert, mapper, results = convert or self.convert, self.session.mapper, []
        self.last_point = None
        with self.session.in_users_code():
            if mapper is None:
                function, admit, start = self.function, self._admit, perf_counter()
                try:
                    for point in points:
                        admit(1)
                        results.append(convert(function(point)))
                except StopIteration as error:
                    raise _Escaping(error) from None
                self.session.seconds += perf_counter() - start
                return results
            remaining = iter(points)
            for first in remaining:
                chunk = [first, *islice(remaining, BATCH_NUMBERS // first.size)]
                start = self._admit(len(chunk))
                results += [convert(result) for result in mapper(self.function, chunk)]
                self.session.seconds += perf_counter() - start
        return results

    def _admit(self, calls: int) -> float:
        """Counts calls that the budgets allow, and returns the time."""
        now = perf_counter()
        if self.count + calls > self.limit:
            raise Stop(Status.MAX_EVALUATIONS)
        if now > self.session.deadline:
            raise Stop(Status.MAX_TIME)
        self.count += calls
        return now
