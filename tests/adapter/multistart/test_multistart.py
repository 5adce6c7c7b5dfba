import multiprocessing
import os
import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds

from optim_ext import Status, multistart
from optim_ext.adapter.multistart.survey import Survey

BOX = [(-2, 2)] * 2

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def wells(x):
    """A minimum near each of (+-1, +-1); the lowest is near (-1, -1)."""
    return ((x**2 - 1) ** 2).sum() + x[0] / 4 + x[1] / 8


@pytest.mark.parametrize("method", ["trust-sqp", "dfnlp", "reflective-newton", "albox", None])
def test_every_method_finds_the_wells_and_counts_them(method):
    result = multistart(wells, bounds=BOX, method=method)
    assert result.success
    assert [np.sign(solution.x).tolist() for solution in result.solutions] == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    assert result.fun == min(run.fun for run in result.runs)
    assert sorted(index for solution in result.solutions for index in solution.found_from) == list(range(20))
    assert all(solution.count == len(solution.found_from) for solution in result.solutions)
    assert "solutions: <list of 4>" in repr(result)
    assert result.nfev == sum(run.nfev for run in result.runs)


def test_the_result_does_not_depend_on_the_workers():
    tilt = 0.1
    results = [multistart(lambda x: wells(x) + tilt * x[0], bounds=BOX, starts=6, workers=w) for w in (1, 2, 3, map)]
    summaries = [([run.x.tolist() for run in r.runs], [s.found_from for s in r.solutions], r.nfev) for r in results]
    assert all(summary == summaries[0] for summary in summaries)
    assert pickle.loads(pickle.dumps(results[1])).fun == results[0].fun


def test_samples_are_seeded_and_stratified():
    first, again, other = (multistart(wells, bounds=Bounds([0, 0], [4, 8]), starts=4, seed=s).starts for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.sort(first // [1, 2], axis=0).tolist() == [[0, 0], [1, 1], [2, 2], [3, 3]]


def test_x0_is_the_first_start_and_the_centre_where_a_bound_is_missing():
    starts = multistart(wells, [1e-3, 5], bounds=[(None, None), (4, None)], starts=5).starts
    assert starts[0].tolist() == [1e-3, 5]
    assert ((starts >= [-1e-3, 4]) & (starts <= [3e-3, 15])).all()
    assert multistart(wells, [1, 1], starts=1).starts.tolist() == [[1, 1]]


def test_a_sampler_draws_from_the_seed():
    starts = multistart(wells, sampler=lambda rng: rng.normal(size=2), starts=3, seed=5).starts
    assert np.array_equal(starts, np.random.default_rng(5).normal(size=(3, 2)))


def test_symmetric_solutions_can_be_counted_as_one():
    counts = [
        len(multistart(lambda x: (x[0] ** 2 - 1) ** 2, starts=[[-1.1], [1.2]], distinct=d).solutions)
        for d in ("x", "fun")
    ]
    assert counts == [2, 1]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_solutions_are_told_apart_in_any_units(unit):
    assert len(multistart(lambda x: wells(x / unit), bounds=unit * np.array(BOX), method="albox").solutions) == 4


def test_a_feasible_run_beats_a_lower_infeasible_one():
    above = {"type": "ineq", "fun": lambda x: x[0]}
    result = multistart(lambda x: x[0], constraints=above, starts=[[-5], [3], [2]], options={"maxiter": 0})
    assert (result.x[0], result.success, result.solutions) == (2, False, [])


@pytest.mark.parametrize("workers", [1, 2, map])
def test_a_start_that_raises_loses_no_other(workers):
    def fragile(x):
        if x[0] == 7:
            raise KeyError("seven")
        return wells(x)

    result = multistart(fragile, starts=[[1, 1], [7, 0], [-1, -1]], workers=workers)
    assert result.success
    assert [run is None for run in result.runs] == [False, True, False]
    assert [(index, type(error)) for index, error in result.errors] == [(1, KeyError)]
    assert "start 1: KeyError" in result.message


def test_a_start_that_kills_its_process_loses_no_other():
    starts = [[7, 0], [7, 1], [1, 1], [-1, -1]]
    result = multistart(lambda x: os._exit(1) if x[0] == 7 else wells(x), starts=starts, workers=2)
    assert (list(dict(result.errors)), len(result.solutions)) == ([0, 1], 2)


def test_if_every_start_raises_so_does_multistart():
    with pytest.raises(ZeroDivisionError):
        multistart(lambda x: 1 // 0, bounds=BOX)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_interrupt_carries_the_finished_starts(workers, monkeypatch):
    def interrupt_the_third(survey):
        if len(survey.runs) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Survey, "print_progress", interrupt_the_third)
    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(wells, bounds=BOX, workers=workers, disp=True)
    result = caught.value.result
    assert (result.status, sum(solution.count for solution in result.solutions)) == (Status.INTERRUPTED, 3)
    assert not multiprocessing.active_children()


def test_an_interrupt_within_the_first_start_has_no_result():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(interrupt, bounds=BOX)
    assert caught.value.result is None


def test_progress_is_printed_only_on_request(capsys):
    multistart(wells, bounds=BOX, starts=3)
    assert not capsys.readouterr().out
    multistart(wells, bounds=BOX, starts=3, disp=True)
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("1/3 starts", "3/3 starts", "3 reached a solution"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": [(0, None)]}, "finite bounds"),
        ({"bounds": BOX, "method": "SLSQP"}, "method"),
        ({"bounds": BOX, "starts": 0}, "starts"),
        ({"starts": [1.0, 2.0]}, "a point in each row"),
        ({"starts": [[np.nan, 2.0]]}, "starts must be finite"),
        ({"starts": [[1.0, 2.0]], "x0": [1.0]}, "one length"),
        ({"starts": [[1.0, 2.0]], "sampler": print}, "sampler"),
        ({"starts": [[1.0, 2.0]], "bounds": BOX * 2}, "bounds"),
        ({"bounds": BOX, "distinct": "y"}, "distinct"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        multistart(wells, **arguments)
