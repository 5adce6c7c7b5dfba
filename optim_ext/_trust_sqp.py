"""The ``trust_sqp`` method."""

from typing import Any

from scipy.optimize import OptimizeResult

from optim_ext import sqp
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.options import one_of
from optim_ext.adapter.run import Method, custom_method, run

__all__ = ["trust_sqp"]

_METHOD = Method("trust_sqp", sqp.solve, {"qp_solver": one_of(*sqp.QP_SOLVERS), "merit": one_of(*sqp.MERITS)})


@custom_method
def trust_sqp(
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a smooth function under bounds and constraints, by sequential quadratic programming.

    Pass it as ``method=`` to `scipy.optimize.minimize`, in place of ``"SLSQP"`` or ``"trust-constr"``. It suits
    small problems and large sparse ones, with any of their derivatives or none.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`, in every form that SLSQP or trust-constr takes.
    **options
        The options of all methods (``docs/options.md``), and:

        qp_solver : {"auto", "primal-dual", "o3d"}
            How the subproblems are solved. The default uses an active-set method on small problems, and the
            primal-dual interior-point method on large ones and wherever the first fails.
        merit : {"auto", "least-squares"}
            What judges the steps: an augmented Lagrangian, or the merit function of Boggs, Kearsley and Tolle. With
            ``qp_solver="o3d"`` the second makes their method (``docs/paper-method.md``).

    Returns
    -------
    OptimizeResult
        See ``docs/results.md``. ``success`` is true only if ``x`` passed the optimality test.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import optim_ext
    >>> in_disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> result = minimize(lambda x: x[0] + x[1], [1.0, 0.0], method=optim_ext.trust_sqp, constraints=in_disc)
    >>> result.success, result.x.round(5)
    (True, array([-1., -1.]))
    """
    return run(_METHOD, Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints, callback), options)
