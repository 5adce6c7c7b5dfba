import sys

import numpy as np
import pytest
import scipy.optimize

from optim_ext import albox, plot_history

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def result():
    return albox(lambda x: x.sum(), [0.5, 0.0], constraints={"type": "ineq", "fun": lambda x: 1 - x @ x})


def labels(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_the_panels_show_the_history(result):
    figure = plot_history(result, against="nfev")
    figure.canvas.draw()
    objective, violation, _ = figure.axes
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "log", "log"]
    assert np.array_equal(objective.lines[0].get_xydata().T, [result.history["nfev"], result.history["fun"]])
    feasible = result.history["constr_violation"] == 0
    assert np.array_equal(violation.lines[1].get_xdata(), result.history["nfev"][feasible])


def test_a_violation_that_is_always_zero_needs_no_logarithm():
    figure = plot_history(albox(scipy.optimize.rosen, [-1.2, 1.0]))
    figure.canvas.draw()
    assert [axes.get_yscale() for axes in figure.axes] == ["log", "linear", "log"]


def test_runs_are_labelled_by_key_or_by_method(result):
    assert labels(plot_history(result)) == ["albox"]
    assert labels(plot_history([result, None, result])) == ["albox 0", "albox 2"]
    assert labels(plot_history({"cold": result, "warm": result})) == ["cold", "warm"]


@pytest.mark.parametrize("results", [[], scipy.optimize.OptimizeResult(x=0), 3])
def test_what_has_no_history_is_refused(results):
    with pytest.raises((TypeError, ValueError), match="results must be"):
        plot_history(results)


def test_without_matplotlib_the_error_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"optim_ext\[plot\]"):
        plot_history(result)
