"""The choice of the back end for sparse symmetric factorisations."""

import sys
import warnings
from collections.abc import Callable

from optim_ext.linalg.arrays import Sparse
from optim_ext.linalg.factor import SparseFactor
from optim_ext.linalg.superlu import SuperLUFactor

try:
    from optim_ext.linalg.cholmod import CholmodFactor

    HAS_CHOLMOD = True
except ImportError:
    HAS_CHOLMOD = False

WITHIN = ("optim_ext", "scipy", "functools", "contextlib")  # the last two wrap some of our own calls
LINEAR_SOLVERS = ("auto", "dense", "cholmod", "superlu")
INSTALL_HINT = (
    "install SuiteSparse (on Debian: apt-get install libsuitesparse-dev libopenblas0-pthread), then this package's "
    "[cholmod] extra; with SuiteSparse older than 7.4 that is pip install 'scikit-sparse<0.5'"
)


class Backend:
    """The choice of factoriser for one solve, and the record of what ran."""

    def __init__(self, choice: str = "auto") -> None:
        if choice == "cholmod" and not HAS_CHOLMOD:
            raise ValueError(f"linear_solver='cholmod' needs scikit-sparse: {INSTALL_HINT}")
        self.choice = choice
        self.used = "none"
        self.factorisations = 0
        self._warned = False

    def count(self, name: str) -> None:
        """Records one factorisation. A sparse back end is the one to report if it ran at all."""
        self.factorisations += name != "cg"
        if name not in ("dense", "cg") or self.used in ("none", "cg"):
            self.used = name

    def analyse(self, lower: Sparse, definite: bool) -> SparseFactor:
        """Orders a pattern: the lower triangle in CSC form, sorted, with its whole diagonal and no duplicates.

        With ``definite``, only positive definite matrices will factor, and the supernodal code may be used.
        """
        kind: Callable[[Sparse, bool], SparseFactor] = SuperLUFactor
        if HAS_CHOLMOD and self.choice != "superlu":
            kind = CholmodFactor
        elif self.choice == "auto" and not self._warned:
            self._warned = True
            message = f"This sparse problem would solve faster with CHOLMOD: {INSTALL_HINT}"
            warnings.warn(message, stacklevel=users_level())
        return kind(lower, definite)


def users_level() -> int:
    """The ``stacklevel`` at which our caller's warning names the first line outside this package and SciPy."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in WITHIN:
        frame, depth = frame.f_back, depth + 1
    return depth
