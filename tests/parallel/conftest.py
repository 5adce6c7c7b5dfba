import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import optim_ext

PRELUDE = """\
import ctypes, functools, multiprocessing, os, signal, subprocess, sys, time
import numpy as np
import optim_ext
signal.signal(signal.SIGINT, signal.default_int_handler) if __name__ == "__main__" else None
"""


@pytest.fixture
def run_script(tmp_path):
    """Runs a user's script, whose functions are in ``__main__``. It must end well, and print no error."""

    def run(source, *arguments):
        (tmp_path / "script.py").write_text(PRELUDE + textwrap.dedent(source), encoding="utf-8")
        environment = os.environ | {"PYTHONPATH": str(Path(optim_ext.__file__).parent.parent)}
        command = [sys.executable, "-W", "ignore::DeprecationWarning", "script.py", *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300, start_new_session=True
        )
        assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr

    return run
