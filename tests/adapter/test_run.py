"""Ctrl-C may come between any two lines."""

import os
import sys

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import optim_ext

PACKAGE = os.path.dirname(optim_ext.__file__)
DISC = {"type": "ineq", "fun": lambda x: 2 - x @ x}
FIXED = [(-2, 2), (-2, 0.9), (0.5, 0.5)]
START = [0.8, 0.6, 0.5]


def traced(solve, interrupt_at=None):
    """The lines of the package that the solve runs. It is interrupted before the one in the given position."""
    lines = []

    def trace(frame, event, argument):
        if event == "line":
            lines.append((frame.f_code.co_filename, frame.f_lineno, frame.f_code.co_name))
            if len(lines) - 1 == interrupt_at:
                raise KeyboardInterrupt  # which also ends the tracing
        return trace if frame.f_code.co_filename.startswith(PACKAGE) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        solve()
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize(
    "solve",
    [
        lambda: optim_ext.trust_sqp(rosen, START, bounds=FIXED, constraints=DISC, maxiter=1),
        lambda: optim_ext.reflective_newton(rosen, START, jac=rosen_der, maxiter=1),
        lambda: optim_ext.albox(rosen, START, jac=rosen_der, bounds=FIXED, constraints=DISC, maxiter=1),
        lambda: optim_ext.dfnlp(lambda x: x**2 - 0.5, START, bounds=FIXED, norm="l1", maxiter=1),
    ],
    ids=["trust_sqp", "reflective_newton", "albox", "dfnlp"],
)
def test_an_interrupt_wherever_a_result_is_written_or_read_carries_one(solve):
    solve()  # so that imports and caches are not counted
    lines = traced(solve)
    begun, posed = ([name for *_, name in lines].index(name) for name in ("pose", "_solve"))
    files = ("run.py", "result.py", "problem.py", "point.py", "monitor.py", "calls.py")
    firsts = {line: i for i, line in reversed([*enumerate(lines)]) if line[0].endswith(files)}
    inside = [i for i in firsts.values() if begun <= i < len(lines) - 1]
    assert len(inside) > 100
    settings = np.geterr()
    for position in inside:
        with pytest.raises(KeyboardInterrupt) as caught:
            traced(solve, position)
        assert np.geterr() == settings
        if (result := caught.value.result) is not None or position > posed:
            assert result.status is optim_ext.Status.INTERRUPTED and np.isfinite(result.fun), lines[position]
