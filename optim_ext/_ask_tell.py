"""``AskTell``."""

import weakref
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint, OptimizeResult

from optim_ext._minimize import METHOD_NAMES, resolve_method
from optim_ext.adapter.arrays import real_array, real_matrix
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.reverse import Exchange, Output
from optim_ext.linalg.arrays import Dense

__all__ = ["AskTell"]


class AskTell:
    """Runs a method with the loop in your hands, for a model that lives outside Python: ask for points, tell values.

    The iterates are those of a direct call. The points of one finite difference come as one batch.

    Parameters
    ----------
    x0 : array_like
    method : str or callable
        One of this package's four methods, or its name.
    jac : bool or "3-point"
        True if each value that you tell is a pair: the value, and its gradient or Jacobian.
    bounds, constraints, callback, options
        As for `scipy.optimize.minimize`. These constraints are evaluated in Python.
    constraint_limits : pair of array_like, optional
        The lower and upper limits of constraints that the model evaluates, and whose values you tell too. In the
        result they come after ``constraints``.

    Attributes
    ----------
    done : bool
        Whether the run has ended.
    result : OptimizeResult
        Once it has.

    Notes
    -----
    The method waits in a thread, which ends when the run does, on `close`, on leaving a ``with`` block, or when
    the object is dropped. So an unfinished run cannot be pickled: close it, and warm-start another from its result.

    Examples
    --------
    >>> import optim_ext
    >>> with optim_ext.AskTell([-1.2, 1.0], method="dfnlp") as run:
    ...     while not run.done:
    ...         run.tell([[10 * (b - a**2), 1 - a] for a, b in run.ask()])
    >>> run.result.x.round(6)
    array([1., 1.])
    """

    def __init__(
        self,
        x0: Any,
        method: Any = "dfnlp",
        *,
        jac: bool | str = False,
        bounds: Any = None,
        constraints: Any = (),
        constraint_limits: Any = None,
        callback: Any = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        solver, options = resolve_method(method), dict(options or {})
        if solver is None:
            raise ValueError(f"method must be one of {', '.join(METHOD_NAMES)}, not {method!r}")
        if jac not in (True, False, None, "2-point", "3-point"):
            raise ValueError(f"jac must be True, False, '2-point' or '3-point', not {jac!r}")
        if options.get("workers") is not None:
            raise ValueError("option 'workers' does not apply to AskTell: share out the points of each batch yourself")
        self._exchange = exchange = Exchange()
        self._has_pairs, self._has_rows = jac in (True,), constraint_limits is not None
        self._lengths: dict[str, int] = {}
        constraints = listed(constraints)
        if self._has_rows:
            if not hasattr(constraint_limits, "__len__") or len(constraint_limits) != 2:
                raise ValueError(f"constraint_limits must be a pair (lower, upper), not {constraint_limits!r}")
            rows, slopes = (Output(exchange, 2), Output(exchange, 3)) if self._has_pairs else (Output(exchange, 1), jac)
            constraints.append(NonlinearConstraint(rows, *constraint_limits, jac=slopes or "2-point"))
        given = {"jac": Output(exchange, 1) if self._has_pairs else jac, "bounds": bounds, "callback": callback}
        self._close = weakref.finalize(self, exchange.close)
        options["workers"] = exchange.map
        exchange.start(partial(solver, Output(exchange, 0), x0, constraints=constraints, **given, **options))

    @property
    def done(self) -> bool:
        return self._exchange.points is None

    @property
    def result(self) -> OptimizeResult:
        if self._exchange.result is None:
            state = "ended without one" if self.done else "is still going: close() ends it at the best point so far"
            raise RuntimeError(f"there is no result, because the run {state}")
        return self._exchange.result

    def ask(self) -> Dense:
        """The points to evaluate next, one in each row. They stay the same until `tell` takes their values."""
        if self._exchange.points is None:
            raise RuntimeError("the run has ended: see its result")
        return np.array(self._exchange.points)

    def tell(self, values: Any, constraints: Any = None) -> None:
        """Gives the model's value or residuals at each point that was asked for, and runs on to the next question.

        NaN stands for an evaluation that failed. With ``constraint_limits``, ``constraints`` holds the constraints'
        values at each point, in the same form. If an argument is refused, the question stays open.
        """
        points = self.ask()
        if (constraints is not None) != self._has_rows:
            raise ValueError("tell takes constraints if, and only if, AskTell was given constraint_limits")
        lengths = dict(self._lengths)
        answers = self._checked(values, "values", points, lengths)
        if self._has_rows:
            rows = self._checked(constraints, "constraints", points, lengths)
            answers = [first + second for first, second in zip(answers, rows, strict=True)]
        self._lengths = lengths
        self._exchange.answer(answers)

    def close(self) -> None:
        """Ends the run. If it was unfinished, `result` is the best point so far, with status ``INTERRUPTED``."""
        self._close()

    def __enter__(self) -> "AskTell":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _checked(self, items: Any, name: str, points: Dense, lengths: dict[str, int]) -> list[tuple[Any, ...]]:
        """Copies of the items, checked here so that a slip does not end a run that may have taken days."""
        items = list(np.asarray(items) if hasattr(items, "iloc") else items) if np.iterable(items) else [items]
        if len(items) != len(points):
            raise ValueError(f"{name} must have an item for each of the {len(points)} points, but has {len(items)}")
        answers: list[tuple[Any, ...]] = []
        for i, item in enumerate(items):
            is_pair = self._has_pairs and isinstance(item, tuple | list) and len(item) == 2
            outputs = real_array(item[0] if is_pair else item, f"{name}[{i}]").ravel()
            has_failed = not np.isfinite(outputs).all()
            if has_failed and name in lengths:
                outputs = np.full(lengths[name], np.nan)
            if outputs.size != lengths.setdefault(name, outputs.size):
                raise ValueError(f"{name}[{i}] changed length, from {lengths[name]} to {outputs.size}")
            shape = (outputs.size, points.shape[1])
            if not self._has_pairs:
                answers.append((outputs,))
            elif has_failed:
                answers.append((outputs, np.broadcast_to(np.nan, shape)))
            elif is_pair:
                answers.append((outputs, real_matrix(item[1], shape, f"the derivative in {name}[{i}]")))
            else:
                raise TypeError(f"with jac=True, {name}[{i}] must be a pair: the value and its derivative")
        return answers
