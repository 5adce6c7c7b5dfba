"""The LAPACK routines that the package calls, with SciPy's signatures, each kept on one thread."""

from collections.abc import Callable
from typing import Any

from scipy.linalg import lapack

from optim_ext.linalg.threads import FEWEST_THREADED, one_thread


def _serial(routine: Callable[..., Any], matrix_at: int = 0) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        if arguments[matrix_at].size < FEWEST_THREADED:
            return routine(*arguments, **keywords)
        with one_thread():
            return routine(*arguments, **keywords)

    return call


dpotrf, dpotrs = _serial(lapack.dpotrf), _serial(lapack.dpotrs)
dsytrf, dsytrs, dsysv = _serial(lapack.dsytrf), _serial(lapack.dsytrs), _serial(lapack.dsysv)
dtrtrs, dtrtri = _serial(lapack.dtrtrs), _serial(lapack.dtrtri)
dgeqrf, dgeqp3 = _serial(lapack.dgeqrf), _serial(lapack.dgeqp3)
dorgqr, dormqr = _serial(lapack.dorgqr), _serial(lapack.dormqr, matrix_at=2)
dsyevd, dgesvd = _serial(lapack.dsyevd), _serial(lapack.dgesvd)
