"""Runs the four methods beside SciPy's solvers and IPOPT, on one thread. Needs the extra ``bench``."""

import os

os.environ.update(OMP_NUM_THREADS="1", OMP_THREAD_LIMIT="1", OPENBLAS_NUM_THREADS="1")  # before any BLAS is loaded

import argparse
import platform
from pathlib import Path

import numpy as np
import report
import scipy
from measure import Run, judge, measure
from model import Problem
from problems import FAMILIES
from solvers import ENTRANTS, SOLVERS

from optim_ext.linalg.sparse import HAS_CHOLMOD

SMALL_SIZES = (5, 10, 15, 20, 30, 50)


def parse_arguments():
    names = [family.__name__ for families in FAMILIES.values() for family in families]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    parser.add_argument("--small", nargs="*", type=int, default=SMALL_SIZES, help="sizes that are only summed up")
    parser.add_argument("--large", nargs="*", type=int, default=(100, 1000, 10000), help="sizes that are listed")
    parser.add_argument("--derivatives", choices=["exact", "gradient"], default="exact", help="with Hessians, or not")
    parser.add_argument("--limit", type=float, default=4, help="seconds for one solve (default: %(default)s)")
    parser.add_argument("--output", type=Path, default=Path(), help="the directory for the pictures")
    return parser.parse_args()


def cases(sizes, arguments):
    """Runs each chosen family at each size. A solver that runs out of time is not given the larger sizes."""
    for group, families in FAMILIES.items():
        entrants = [solver for solver in ENTRANTS[group] if solver in arguments.solvers]
        for family in (family for family in families if entrants and family.__name__ in arguments.problems):
            too_slow = set()
            for size in sorted(sizes):
                problem = Problem(family(size, np.random.default_rng(size)), arguments.derivatives == "exact")
                runs = {
                    solver: Run(solver, "not tried")
                    if solver in too_slow
                    else measure(solver, problem, arguments.limit)
                    for solver in entrants
                }
                too_slow.update(solver for solver, run in runs.items() if run.failure.startswith("over"))
                judge(runs.values())
                yield report.Case(group, family.__name__, size, runs)


def main():
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    print(f"{versions}, {'CHOLMOD' if HAS_CHOLMOD else 'no CHOLMOD'}, {platform.machine()}", flush=True)

    small, large = list(cases(arguments.small, arguments)), []
    if small:
        print("\nSmall problems", *report.summary(small), sep="\n")
    if arguments.large:
        print("\nLarge problems", report.HEADING, sep="\n", flush=True)
    for case in cases(arguments.large, arguments):
        print(*(report.line(case, run) for run in case.runs.values()), "", sep="\n", flush=True)
        large.append(case)

    if small or large:
        report.draw_profiles(small + large, arguments.output / "profiles.png")
    if large:
        report.draw_scaling(large, arguments.output / "scaling.png")


if __name__ == "__main__":
    main()
