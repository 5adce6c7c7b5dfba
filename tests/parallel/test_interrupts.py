"""An interrupt ends every worker and the programs that it started, whenever it comes."""

import os
import sys

import pytest

from optim_ext.parallel import descendants

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")

SCRIPT = """
    from optim_ext.parallel.descendants import _parents
    HOME = int(os.environ.setdefault("HOME_PID", str(os.getpid())))

    def record(pid):
        with open("pids", "a") as file:
            print(pid, file=file)

    def interrupted(fun, solve=optim_ext.trust_sqp):
        try:
            solve(fun, np.ones(4), workers=2)
        except KeyboardInterrupt as interrupt:
            assert not multiprocessing.active_children()
            pids, deadline = set(map(int, open("pids"))), time.monotonic() + 60
            while pids & _parents().keys() and time.monotonic() < deadline:  # a signal takes a moment
                time.sleep(0.01)
            assert pids and not pids & _parents().keys()
            return interrupt.result
        raise AssertionError("not interrupted")

    def only_once():
        try:
            os.mkdir("done")
        except FileExistsError:
            return False
        return True

    def bowl(x):
        return x @ x
"""


@pytest.mark.parametrize(("start", "kill"), [("fork", "kill"), ("fork", "killpg"), ("spawn", "kill")])
def test_while_workers_run_programs(run_script, start, kill):
    """One program tidies up when it is told to end. Its child is in a session of its own, and will not be told."""
    source = """
    PROGRAM = '''
    import os, signal, subprocess, sys, time
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    child = subprocess.Popen(["sleep", "200"], start_new_session=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(os.mkdir("tidied")))
    print(child.pid, flush=True)
    time.sleep(200)
    '''

    def fun(x):
        if os.getpid() != HOME:
            record(os.getpid())
            if only_once():
                program = subprocess.Popen([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE)
                record(program.pid), record(int(program.stdout.readline()))
                getattr(os, sys.argv[2])(HOME, signal.SIGINT)
            time.sleep(200)
        return x @ x

    if __name__ == "__main__":
        optim_ext.parallel.descendants.GRACE_SECONDS = 3 if sys.argv[1:] == ["fork", "kill"] else 0
        multiprocessing.set_start_method(sys.argv[1])
        assert interrupted(fun).fun == 4
        assert os.path.exists("tidied") or not optim_ext.parallel.descendants.GRACE_SECONDS
    """
    run_script(SCRIPT + source, start, kill)


def test_while_a_worker_starts(run_script):
    source = """
    def start(process, start=multiprocessing.Process.start):
        start(process)
        record(process.pid)
        signal.raise_signal(signal.SIGINT)

    if __name__ == "__main__":
        multiprocessing.Process.start = start
        assert interrupted(bowl).fun == 4
        assert interrupted(bowl, optim_ext.multistart) is None
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    """
    run_script(SCRIPT + source)


def test_while_workers_are_idle_and_again_while_they_are_ended(run_script):
    source = """
    @functools.cache
    def server():
        record(subprocess.Popen(["sleep", "200"]).pid)

    def fun(x):
        if os.getpid() != HOME:
            server()
        elif os.path.exists("pids"):
            signal.raise_signal(signal.SIGINT)
        return x @ x

    def kill(process, kill=multiprocessing.Process.kill):
        signal.raise_signal(signal.SIGINT)
        kill(process)

    if __name__ == "__main__":
        multiprocessing.Process.kill = kill
        assert interrupted(fun).fun <= 4
    """
    run_script(SCRIPT + source)


def test_a_process_table_without_proc():
    """As on macOS."""
    if not (rows := descendants._rows_from_ps()):
        pytest.skip("needs ps")
    assert {int(pid): int(parent) for pid, state, parent in rows}[os.getpid()] == os.getppid()
