"""The speed-up from ``workers`` on a costly objective that reads a large global. Run it on an idle machine."""

import argparse
import multiprocessing
import time

import numpy as np
from scipy.optimize import minimize

import optim_ext

VARIABLES = 20
SECONDS_PER_CALL = 0.02
TABLE = np.linspace(1, 2, 10_000_000)  # 80 MB


def simulation(x, sleeps):
    if sleeps:
        time.sleep(SECONDS_PER_CALL)
    else:
        end = time.process_time() + SECONDS_PER_CALL
        while time.process_time() < end:
            pass
    aims = TABLE[:: TABLE.size // VARIABLES]
    return np.cosh(x - aims).sum() + ((x[1:] - x[:-1] ** 2) ** 2).sum()


def timed(method, workers, sleeps):
    began = time.perf_counter()
    result = minimize(simulation, np.zeros(VARIABLES), (sleeps,), method, options={"workers": workers})
    return time.perf_counter() - began, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--start-method", choices=multiprocessing.get_all_start_methods())
    parser.add_argument("--methods", nargs="+", default=["trust_sqp", "reflective_newton", "L-BFGS-B"])
    parser.add_argument("--sleep", action="store_true", help="wait in each call, as for a program on another machine")
    given = parser.parse_args()
    multiprocessing.set_start_method(given.start_method)
    print(f"{'method':<18} {'calls':>6} {'1 process':>10} {f'{given.workers} workers':>10} {'speed-up':>9}")
    for name in given.methods:
        method = getattr(optim_ext, name, name)
        (alone, result), (shared, other) = (timed(method, workers, given.sleep) for workers in (1, given.workers))
        assert result.success and np.array_equal(result.x, other.x)
        print(f"{name:<18} {result.nfev:>6} {alone:>9.2f}s {shared:>9.2f}s {alone / shared:>9.2f}", flush=True)


if __name__ == "__main__":
    main()
