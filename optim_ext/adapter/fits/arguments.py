"""The arguments that only fits have, in the forms that SciPy's ``least_squares`` takes."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from optim_ext.adapter.arrays import finite_vector, limits, real_array
from optim_ext.adapter.options import positive_count
from optim_ext.fitting.norms import LOSSES, NORMS, FitNorm, Loss, RobustSquares
from optim_ext.linalg.arrays import Dense, Vector
from optim_ext.problem.domain import Domain

DEFAULTS: dict[str, Any] = {  # of the arguments of ``least_squares``
    **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-8),
    **dict.fromkeys(("x_scale", "diff_step", "tr_solver", "tr_options", "jac_sparsity", "max_nfev")),
    **dict.fromkeys(("kwargs", "callback", "workers")),
    **{"jac": "2-point", "bounds": (-np.inf, np.inf), "method": "trf", "loss": "linear", "f_scale": 1.0},
    **{"verbose": 0, "args": (), "constraints": (), "norm": "l2"},
}


def evaluation_limit(max_nfev: Any) -> float:
    return np.inf if max_nfev is None or max_nfev == np.inf else positive_count("max_nfev", max_nfev)


def free_scales(x_scale: Any, domain: Domain, what: str) -> Vector | None:
    """The scale of each free variable, or None to take them from the Jacobian."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    size = domain.full_size
    scales = np.ravel(x_scale)
    if scales.dtype.kind not in "iuf" or scales.size not in (1, size) or not ((scales > 0) & (scales < np.inf)).all():
        raise ValueError(f"{what} must be 'jac', or one positive finite number or {size} of them, not {x_scale!r}")
    return np.broadcast_to(scales.astype(float), size)[domain.free]


def read_start(start: Any, what: str) -> Vector:
    try:
        return finite_vector(start, what)
    except TypeError:
        if np.iscomplexobj(start):
            raise ValueError(f"{what} must be real") from None
        raise


def has_limits(bounds: Any) -> bool:
    """False for the default, which is not worth reading."""
    is_pair = type(bounds) is tuple and len(bounds) == 2 and type(bounds[0]) is type(bounds[1]) is float
    return bounds is not None and not (is_pair and bounds == DEFAULTS["bounds"])


def read_sides(bounds: Any, size: int) -> tuple[Vector, Vector]:
    """Bounds written as ``(lower, upper)``, where ``minimize`` has a pair for each variable."""
    if not has_limits(bounds):
        return np.full(size, -np.inf), np.full(size, np.inf)
    if isinstance(bounds, Bounds):
        bounds = (bounds.lb, bounds.ub)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("bounds must be a Bounds, or a pair (lower, upper) of numbers or arrays")
    return limits(bounds[0], bounds[1], size, "bounds", "variables")


def read_norm(norm: Any, loss: Any, f_scale: Any) -> FitNorm:
    name = norm.lower() if isinstance(norm, str) else None
    if name not in NORMS:
        raise ValueError(f"norm must be one of {', '.join(map(repr, NORMS))}, not {norm!r}")
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *LOSSES))):
        raise ValueError(f"loss must be a callable or one of 'linear', {', '.join(map(repr, LOSSES))}, not {loss!r}")
    if loss == "linear":
        return NORMS[name]
    if name != "l2":
        raise ValueError(f"a loss changes the sum of squares, so it cannot be combined with norm={norm!r}")
    scale = real_array(f_scale, "f_scale")
    if scale.size != 1 or not 0 < scale.item() < np.inf:
        raise ValueError(f"f_scale must be a positive finite number, not {f_scale!r}")
    return RobustSquares(_checked(loss) if callable(loss) else LOSSES[loss], scale.item())


def _checked(loss: Any) -> Loss:
    def checked(squares: Vector) -> Dense:
        rows = real_array(loss(squares.copy()), "the result of loss")
        if rows.shape != (3, squares.size):
            raise ValueError(f"the result of loss must have shape {(3, squares.size)}, but has shape {rows.shape}")
        return rows

    return checked
