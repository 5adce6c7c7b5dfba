"""BFGS's ``hess_inv``, which is an array where L-BFGS-B's is an operator."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from optim_ext.linalg.arrays import Dense


class LateArray(NDArrayOperatorsMixin):
    """Acts as the array of an operator, which it works out on first use: that costs calls, and few callers want it."""

    ndim = 2

    def __init__(self, operator: Any) -> None:
        self._operator, self.shape = operator, operator.shape

    @cached_property
    def _array(self) -> Dense:
        return self._operator.todense()

    def todense(self) -> Dense:
        return self._array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Dense:
        return self._array.astype(dtype or float, copy=bool(copy))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
        if "out" in named:
            named["out"] = tuple(map(_unwrapped, named["out"]))
        return getattr(ufunc, method)(*map(_unwrapped, inputs), **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"hess_inv has no attribute {name!r}")
        return getattr(self._array, name)

    def __getitem__(self, index: Any) -> Any:
        return self._array[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self._array[index] = value

    def __len__(self) -> int:
        return int(self.shape[0])

    def __repr__(self) -> str:
        return repr(self._array) if "_array" in vars(self) else f"<array of shape {self.shape}, evaluated when used>"

    def __deepcopy__(self, memo: Any) -> Any:
        return self._array.copy() if "_array" in vars(self) else LateArray(self._operator)

    def __reduce__(self) -> tuple[Any, ...]:
        """A result that comes back from another process must bring the numbers."""
        try:
            return np.array, (self._array,)
        except (RuntimeError, np.linalg.LinAlgError):  # the function has changed, or there is no inverse
            return np.full, (self.shape, np.nan)


def _unwrapped(value: Any) -> Any:
    return value.todense() if isinstance(value, LateArray) else value
