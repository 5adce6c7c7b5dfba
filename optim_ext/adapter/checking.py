"""Checks the derivatives among the arguments of ``minimize``, and reports on them."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from optim_ext.adapter.build import Arguments, differentiated_start, pose
from optim_ext.adapter.options import positive
from optim_ext.derivatives.derivative_check import DerivativeCheck, WrongEntry, next_to
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.calls import Session

MOST_ENTRIES = 50  # for each function


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    wrong: list[WrongEntry]
    _lines: list[str]

    @property
    def ok(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.ok:
            return "The supplied derivatives agree with finite differences."
        return "\n  ".join([f"{len(self.wrong)} wrong {'entry' if len(self.wrong) == 1 else 'entries'}:", *self._lines])


class _AnyNorm:
    """Lets ``fun`` return residuals. Which norm they are fitted in has no bearing on their derivatives."""

    def value(self, outputs: Vector) -> float:
        return largest(outputs)

    def weights(self, outputs: Vector) -> Vector:
        return np.zeros(outputs.size)


def check(given: Arguments, rtol: float) -> DerivativeReport:
    tolerance, wrong, lines = positive("rtol", rtol), [], []
    with Session() as session:
        posed = pose(given, {}, session, lambda options, size: _AnyNorm() if size > 1 else None)
        problem = posed.problem
        supplied = [k for k, function in enumerate(problem.functions) if function.jacobian or function.hessian]
        if not supplied:
            raise ValueError("there is no derivative to check: give jac, hess or hessp, or a constraint that has one")
        x = differentiated_start(problem, posed.start).x
        places: list[tuple[Vector, str]] = [(x, ""), (next_to(problem, x), " (next to x0)")]
        for k in supplied:
            for place, remark in places:
                found = list(islice(DerivativeCheck(problem, k, place, tolerance, True).wrong_entries(), MOST_ENTRIES))
                wrong += found
                lines += [f"{entry}{remark}" for entry in found]
                if len(found) == MOST_ENTRIES:
                    lines.append(f"... and perhaps more in {problem.functions[k].name}")
                if found:
                    break
    return DerivativeReport(wrong, lines)
