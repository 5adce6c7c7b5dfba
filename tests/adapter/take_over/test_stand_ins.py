import functools
import inspect
import pickle
import sys
import types

import pytest
import scipy.optimize
from scipy.optimize import rosen

import optim_ext

NAMES = ["minimize", "fmin_slsqp", "fmin_l_bfgs_b", "least_squares", "curve_fit"]


@pytest.fixture(autouse=True)
def scipy_is_left_as_it_was():
    before = [getattr(scipy.optimize, name) for name in NAMES]
    yield
    optim_ext.unregister()
    assert all(getattr(scipy.optimize, name) is function for name, function in zip(NAMES, before, strict=True))


def is_ours(minimize=None, method="BFGS"):
    return "history" in (minimize or scipy.optimize.minimize)(lambda x: x @ x, [1.0], method=method)


def library(monkeypatch, name):
    module = types.ModuleType(name)
    monkeypatch.setitem(sys.modules, name, module)
    exec("from scipy.optimize import minimize as solve", vars(module))
    return module


def test_a_library_is_reached_whenever_it_was_imported(monkeypatch):
    original, early = scipy.optimize.minimize, library(monkeypatch, "early")
    with optim_ext.register(take_over=True):
        late = library(monkeypatch, "late")
        assert is_ours(early.solve) and is_ours(late.solve)
    assert early.solve is late.solve is original


def test_a_stand_in_that_is_kept_follows_the_registration():
    with optim_ext.register(take_over=True):
        kept = scipy.optimize.minimize
    assert not is_ours(kept)
    with optim_ext.register(take_over=True):
        assert is_ours(kept)


def test_a_block_undoes_only_its_own_call():
    optim_ext.register()
    with optim_ext.register(take_over=True):
        with optim_ext.register(take_over=True), optim_ext.register():
            assert is_ours() and is_ours(method="albox")
        assert is_ours()
    assert not is_ours() and is_ours(method="albox")
    assert "constr_violation" not in scipy.optimize.least_squares(lambda x: x - 1, [0.0])


def test_blocks_may_overlap_as_in_threads():
    first, second = optim_ext.register(take_over=True), optim_ext.register(take_over=True)
    first.__exit__(None, None, None)
    assert is_ours()
    second.__exit__(None, None, None)
    assert not is_ours()


def test_an_exception_ends_the_block_too():
    with pytest.raises(KeyError), optim_ext.register(take_over=True):
        raise KeyError
    assert not is_ours()


@pytest.mark.parametrize("name", NAMES)
def test_scipys_functions_pickle_before_during_and_after(name):
    before = functools.partial(getattr(scipy.optimize, name))
    with optim_ext.register(take_over=True):
        during = getattr(scipy.optimize, name)
        assert pickle.loads(pickle.dumps(before)).func is before.func
        assert pickle.loads(stored := pickle.dumps(during)) is during
        assert (during.__name__, inspect.signature(during)) == (name, inspect.signature(before.func))
    assert pickle.loads(stored) is pickle.loads(pickle.dumps(during)) is before.func


def test_odd_modules_are_left_alone(monkeypatch):
    class Lazy(types.ModuleType):
        def __getattribute__(self, name):
            raise ImportError("loaded")

    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "lazy", Lazy("lazy"))
        patch.setitem(sys.modules, "blocked", None)
        optim_ext.register(take_over=True)
    assert is_ours()


def test_our_own_minimize_still_reaches_scipy():
    with optim_ext.register(take_over=True):
        assert "history" not in optim_ext.minimize(rosen, [0, 0], method="BFGS")


def test_take_over_is_a_truth():
    with pytest.raises(TypeError, match="take_over must be True or False"):
        optim_ext.register("SLSQP")
