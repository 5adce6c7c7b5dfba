"""What ``check_derivatives`` reports. Users' pickles name this class and this module, so neither may move."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WrongEntry:
    function: str  # "fun" or "constraints[i]"
    derivative: str  # "jac" or "hess"
    index: tuple[int, ...]  # the output, if the function has several; then one variable for "jac" and two for "hess"
    supplied: float
    estimated: float

    def __str__(self) -> str:
        name = self.derivative if self.function == "fun" else f"{self.function}.{self.derivative}"
        return f"{name}{list(self.index)} is {self.supplied:.6g}, but differences give {self.estimated:.6g}"
