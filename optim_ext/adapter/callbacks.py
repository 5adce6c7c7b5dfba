"""The three forms of SciPy's ``callback``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.signatures import parameters_of, positional
from optim_ext.problem.status import Status, Stop


def read_callback(callback: Any) -> Callable[[OptimizeResult], None] | None:
    """A function of the state after an iteration, which raises ``Stop`` if the user's callback asks for that."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    wants_result, wants_state = takes_result(callback), _takes_state(callback)

    def report(state: OptimizeResult) -> None:
        try:
            if wants_result:
                stop = _is_true(callback(intermediate_result=state))
            elif wants_state:
                stop = bool(callback(state.x.copy(), state))  # trust-constr stops on a true result
            else:
                callback(state.x)
                stop = False
        except StopIteration:
            stop = True
        if stop:
            raise Stop(Status.CALLBACK)

    return report


def takes_result(callback: Any) -> bool:
    """Whether it has the form ``callback(intermediate_result)``."""
    return [parameter.name for parameter in parameters_of(callback)] == ["intermediate_result"]


def _takes_state(callback: Any) -> bool:
    """A default other than None is there to be used, as in ``lambda xk, log=log: ...``, so it is not displaced."""
    second = positional(parameters_of(callback))[1:2]
    return any(p.default is p.empty or p.default is None or p.name == "state" for p in second)


def _is_true(answer: Any) -> bool:
    """Only trust-constr heeds this form's answer. One written for another method may return anything, by accident."""
    is_numpy_truth = isinstance(answer, np.bool_ | np.ndarray) and answer.dtype == bool and answer.size == 1
    return bool(answer) if is_numpy_truth else answer is True
