"""The objective or one constraint object, with whichever derivatives came with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from optim_ext.linalg.arrays import Dense, Matrix, Sparse, Vector
from optim_ext.problem.calls import Call


@dataclass(slots=True, eq=False, repr=False)
class Function:
    """A vector function of all the user's variables, fixed ones included. A scalar objective has one output."""

    name: str  # as the user would say it: "fun", "constraints[1]"
    size: int
    value: Call | None = None  # None for a linear function
    matrix: Matrix | None = None  # of a linear function
    jacobian: Callable[[Vector], Matrix] | None = None  # size by n; may be an operator
    hessian: Callable[[Vector, Vector], Matrix] | None = None  # of ``weights @ outputs``; may be an operator
    scheme: str = "2-point"  # for a missing Jacobian: also "3-point" or "cs"
    relative_step: Vector | None = None  # the user's choice of difference steps, if any
    absolute_step: Vector | None = None
    jacobian_pattern: Sparse | None = None
    wants_differenced_hessian: bool = False
    # Set if ``hessian`` is a quasi-Newton model of the user's: takes a step and the change in the weighted gradient.
    update_hessian: Callable[[Vector, Vector], None] | None = None
    parts: list[int] = field(default_factory=list)  # if it stands for several constraint objects: their sizes
    first_part: int = 0  # and the number of the first

    def locate(self, output: int) -> tuple[str, tuple[int, ...]]:
        """The name of the user's object that has this output; and its index there, unless it is the only one."""
        name, size = self.name, self.size
        for i, size in enumerate(self.parts, self.first_part):
            name = f"constraints[{i}]"
            if output < size:
                break
            output -= size
        return name, (output,) * (size > 1)

    @property
    def is_linear(self) -> bool:
        return self.value is None

    @property
    def is_differenced(self) -> bool:
        return self.value is not None and self.jacobian is None

    def __call__(self, x: Vector) -> Vector:
        return self.matrix @ x if self.value is None else self.value(x)

    def at_each(self, points: Iterable[Vector]) -> Dense:
        """The outputs at each point, as rows."""
        rows = [self.matrix @ x for x in points] if self.value is None else self.value.batch(points)
        return np.array(rows).reshape(len(rows), self.size)
