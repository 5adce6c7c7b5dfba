"""Many dict constraints as one function, so that each costs its own call and nothing more."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from optim_ext.adapter.arrays import real_array, real_matrix
from optim_ext.adapter.functions import Wrapping
from optim_ext.linalg.arrays import Matrix, Vector, stacked
from optim_ext.problem.calls import Call
from optim_ext.problem.function import Function

Member = tuple[Callable[..., Any], tuple[Any, ...]]  # a function and its extra arguments


@dataclass(slots=True, eq=False, repr=False)
class _Each:
    """Calls each member with a copy of ``x``. Results are copied at once, since two members may share a buffer."""

    members: list[Member]

    def __call__(self, x: Vector) -> list[Any]:
        return [
            result
            if isinstance(result := fun(x.copy(), *args), float)
            else result.copy()
            if type(result) is np.ndarray
            else copy(result)
            for fun, args in self.members
        ]


def stack(first: int, funs: list[Member], jacs: list[Member], wrapping: Wrapping) -> Function:
    """The constraints from number ``first`` on. ``jacs`` is empty if they have no Jacobians."""
    function, n = wrapping.function(f"constraints[{first}]", "", _Each(funs), ()), wrapping.n

    def outputs(results: list[Any]) -> Vector:
        if function.size == len(funs) and all(isinstance(result, float) for result in results):
            return np.array(results)
        parts = [
            (result,)
            if isinstance(result, float)
            else real_array(result, f"the result of constraints[{i}]['fun']").ravel()
            for i, result in enumerate(results, first)
        ]
        sizes = list(map(len, parts))
        if function.parts and sizes != function.parts:
            i = next(i for i, size in enumerate(sizes) if size != function.parts[i])
            raise ValueError(
                f"constraints[{first + i}]['fun'] changed the length of its result "
                f"from {function.parts[i]} to {sizes[i]}"
            )
        function.parts, function.size = sizes, sum(sizes)
        return np.concatenate(parts)

    def jacobian(results: list[Any]) -> Matrix:
        is_plain = all(type(result) is np.ndarray and result.shape == (n,) for result in results)
        if is_plain and function.size == len(funs) and (matrix := np.array(results)).dtype.kind in "fi":
            return matrix.astype(float, copy=False)
        blocks = zip(range(first, first + len(funs)), results, function.parts, strict=True)
        return stacked(
            [
                real_matrix(block, (size, n), f"the result of constraints[{i}]['jac']", wrapping.dense)
                for i, block, size in blocks
            ]
        )

    assert function.value is not None
    function.value.convert, function.first_part = outputs, first
    function.jacobian = Call(_Each(jacs), (), jacobian, wrapping.session) if jacs else None
    return function
