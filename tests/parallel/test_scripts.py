"""How the functions of a script reach workers, by each start method and through the script's own pools."""

import multiprocessing

import pytest

FUNCTIONS = """
    POINTS = [np.array([float(i)]) for i in range(9)]
    from optim_ext.parallel.workers import open_mapper

    design = np.zeros(1)
    view = design[:]
    c_function = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda t: 2 * t)

    class Refusal(Exception):
        pass

    class Counted:
        pickled = 0
        def __init__(self):
            self.bulk = np.ones(100_000)
        def __getstate__(self):
            Counted.pickled += 1
            return vars(self)
        def fun(self, x):
            return 2 * x[0]

    class Model:
        def __call__(self, x):
            return factor * c_function(x[0]) / 2

    table = Counted()

    @functools.cache
    def simulate(key):
        return 2 * view[0]

    def cached(x):
        design[:] = x
        return simulate(x.tobytes())

    def in_c(x):
        return c_function(x[0])

    def with_table(x):
        return table.fun(x)

    def with_factor(x):
        return factor * cached(x) / 2

    settings = {"factor": 1}

    def with_settings(x, given=None):
        return (given or settings)["factor"] * x[0]

    def refuses(x):
        raise Refusal

    def doubles(mapper, *functions):
        for function in functions * 2:
            assert mapper(function, POINTS) == list(range(0, 18, 2)), function

    def raises(mapper, function, kind):
        try:
            mapper(function, POINTS)
        except kind:
            return
        raise AssertionError
"""


@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
@pytest.mark.parametrize("pool", ["ours", "theirs"])
def test_functions_arrive_whole(run_script, start, pool):
    source = """
    if __name__ == "__main__":
        multiprocessing.set_start_method(sys.argv[1])
        workers = multiprocessing.Pool(2).map if sys.argv[2] == "theirs" else 2
        factor = 2  # what follows is new to a spawned worker, and to that pool
        settings["factor"] = 2

        class LateRefusal(Exception):
            pass

        def late(x):
            view[:] = x
            return simulate(x.tobytes())

        def refuses_late(x):
            raise LateRefusal

        with open_mapper(workers) as mapper:
            doubles(mapper, late, cached, in_c, with_table, with_factor, Model())
            doubles(mapper, lambda x: cached(x), lambda x: c_function(x[0]), lambda x: factor * x[0])
            doubles(mapper, functools.partial(with_settings, given=settings))  # an argument is always today's
            assert Counted.pickled == 0
            raises(mapper, refuses, Refusal)
            raises(mapper, refuses_late, LateRefusal)

        def in_c(x):
            return 1 + c_function(x[0])

        factor = 3
        with open_mapper(workers) as mapper:
            assert mapper(in_c, POINTS)[1] == 3
            assert mapper(with_factor, POINTS)[1] == 3
            doubles(mapper, Counted().fun)
            assert Counted.pickled == (sys.argv[1:] != ["fork", "ours"])
    """
    run_script(FUNCTIONS + source, start, pool)


def test_a_worker_that_has_never_seen_the_script(run_script):
    source = """
    import pickle
    SERVE = "import pickle, sys; pickle.dump([*map(*pickle.load(sys.stdin.buffer))], sys.stdout.buffer)"

    def elsewhere(function, items):
        question = pickle.dumps((function, items))
        return pickle.loads(subprocess.run([sys.executable, "-c", SERVE], input=question, stdout=-1).stdout)

    def cached(x):
        view[:] = x
        return simulate(x.tobytes())

    with open_mapper(elsewhere) as mapper:
        assert mapper(cached, POINTS)[4] == 8
        raises(mapper, lambda x: c_function(x[0]), TypeError)
    """
    run_script(FUNCTIONS + source)


def test_dask(run_script):
    pytest.importorskip("distributed")
    source = """
    def cached(x):
        view[:] = x
        return simulate(x.tobytes())

    factor = 1

    if __name__ == "__main__":
        from distributed import Client, LocalCluster
        loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        with LocalCluster(n_workers=1, dashboard_address=None, **loopback) as cluster, Client(cluster) as client:
            factor = 2
            with open_mapper(client) as mapper:
                doubles(mapper, cached, in_c, with_factor, with_table)
                assert Counted.pickled == 1
                raises(mapper, refuses, Refusal)
    """
    run_script(FUNCTIONS + source)
