"""A point, with everything that has been evaluated there."""

from dataclasses import dataclass, field

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector

NO_ROWS = np.zeros(0)  # the multipliers of a problem without constraints
_UNSET = np.zeros(0)


@dataclass(slots=True, eq=False, repr=False)
class DifferenceError:
    """What limits the accuracy of one function's differenced Jacobian at a point."""

    noise: Vector  # in each output
    steps: Vector  # for each variable
    one_sided: bool  # first order, so half a step's curvature is in the error too


@dataclass(slots=True, eq=False, repr=False)
class Point:
    """In the user's units, over the free variables. ``Problem.differentiate`` fills in the fields after ``c``."""

    x: Vector
    f: float  # infinite if any function was not finite here, or could not be called
    outputs: Vector  # of ``fun``: one number, or the residuals of a fit
    c: Vector
    violation: float = np.inf  # the largest, over the rows
    violations: Vector = field(default_factory=lambda: NO_ROWS)

    gradient: Vector = field(default_factory=lambda: _UNSET)  # output_jacobian.T @ weights
    weights: Vector = field(default_factory=lambda: _UNSET)  # the derivative of f by the outputs
    output_jacobian: Matrix = None
    jacobian: Matrix = None  # of c
    blocks: list[Matrix] = field(default_factory=list)  # the Jacobian of each of ``Problem.functions``
    given_blocks: list[Matrix] = field(default_factory=list)  # the same with the fixed variables; None if differenced
    errors: dict[int, DifferenceError] = field(default_factory=dict)  # by position in ``Problem.functions``

    @property
    def is_finite(self) -> bool:
        return self.f < np.inf

    @property
    def is_differentiated(self) -> bool:
        return self.jacobian is not None and self.gradient is not _UNSET  # Ctrl-C may come between the two

    def reweigh(self, weights: Vector) -> None:
        """Sets the (sub)gradient of the norm of a fit, which for L1 and L-infinity only the solver can know."""
        self.weights, self.gradient = weights, self.output_jacobian.T @ weights

    def lagrangian_gradient(self, y: Vector) -> Vector:
        return self.gradient + y @ self.jacobian if y.size else self.gradient
