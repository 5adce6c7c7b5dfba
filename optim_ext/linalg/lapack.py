"""The LAPACK routines that the package calls, with SciPy's signatures, kept off threads where those would do harm.

The wheels of NumPy and SciPy each carry an OpenBLAS, whose threads spin for a while after their work. A loop that
alternates NumPy's products with SciPy's factorisations sets the two pools fighting for the same cores.
"""

from collections.abc import Callable
from typing import Any

from scipy.linalg import _flapack, lapack

from optim_ext.linalg.arrays import Dense
from optim_ext.linalg.threads import LinkedLibraries

# In entries of the matrix. A smaller one starts no threads, and a larger one gains more than the fight costs.
FEWEST_HELD, MOST_HELD = 16**2, 1500**2

# Only the wheel's copy has this prefix. A library that SciPy shares with NumPy has one pool, and is left alone.
_LIBRARIES = LinkedLibraries(_flapack.__file__, blas_prefix="scipy_")


def _serial(routine: Callable[..., Any], matrix_at: int = 0) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        matrix: Dense = arguments[matrix_at]
        if not FEWEST_HELD <= matrix.size <= MOST_HELD:
            return routine(*arguments, **keywords)
        with _LIBRARIES.serial_blas:
            return routine(*arguments, **keywords)

    return call


dpotrf, dpotrs = _serial(lapack.dpotrf), _serial(lapack.dpotrs)
dsytrf, dsytrs, dsysv = _serial(lapack.dsytrf), _serial(lapack.dsytrs), _serial(lapack.dsysv)
dtrtrs, dtrtri = _serial(lapack.dtrtrs), _serial(lapack.dtrtri)
dgeqrf, dgeqp3 = _serial(lapack.dgeqrf), _serial(lapack.dgeqp3)
dorgqr, dormqr = _serial(lapack.dorgqr), _serial(lapack.dormqr, matrix_at=2)
dsyevd, dgesvd = _serial(lapack.dsyevd), _serial(lapack.dgesvd)
