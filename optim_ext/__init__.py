"""Four nonlinear solvers that drop into ``scipy.optimize.minimize``. The names in ``__all__`` are the public ones."""

from optim_ext._albox import *  # noqa: F403
from optim_ext._ask_tell import *  # noqa: F403
from optim_ext._check_derivatives import *  # noqa: F403
from optim_ext._curve_fit import *  # noqa: F403
from optim_ext._dfnlp import *  # noqa: F403
from optim_ext._least_squares import *  # noqa: F403
from optim_ext._lsq_linear import *  # noqa: F403
from optim_ext._minimize import *  # noqa: F403
from optim_ext._multistart import *  # noqa: F403
from optim_ext._plot_history import *  # noqa: F403
from optim_ext._reflective_newton import *  # noqa: F403
from optim_ext._solve_qp import *  # noqa: F403
from optim_ext._trust_sqp import *  # noqa: F403
from optim_ext.problem.status import Status as Status
