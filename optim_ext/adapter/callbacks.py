"""The three forms of SciPy's ``callback``."""

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from optim_ext.problem.status import Status, Stop


def read_callback(callback: Any) -> Callable[[OptimizeResult], None] | None:
    """A function of the state after an iteration, which raises ``Stop`` if the user's callback asks for that."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-ins have no signature
        parameters = inspect.signature(lambda xk: None).parameters
    positional = [p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    takes_state = len(positional) >= 2 and (
        positional[1].default is positional[1].empty or positional[1].name == "state"
    )

    def report(state: OptimizeResult) -> None:
        try:
            if set(parameters) == {"intermediate_result"}:
                stop = callback(intermediate_result=state) is True
            elif takes_state:
                stop = bool(callback(state.x.copy(), state))  # trust-constr stops on a true result
            else:
                callback(state.x)
                stop = False
        except StopIteration:
            stop = True
        if stop:
            raise Stop(Status.CALLBACK)

    return report
