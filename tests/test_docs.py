"""Runs all the code that a reader is shown: the docstrings, the examples, the README and the manual."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import optim_ext

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OPTIONAL = ("matplotlib", "dask", "distributed", "pandas", "sklearn", "statsmodels")
ADVICE_ON_CHOLMOD = "ignore:This sparse problem would solve faster"


def run_script(path, directory):
    """Runs a script in a process of its own, on the package under test. Warnings are errors."""
    search_path = [str(Path(optim_ext.__file__).parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(search_path), "MPLBACKEND": "Agg"}
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-W", ADVICE_ON_CHOLMOD, path]
    done = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=600)
    missing = re.search(r"No module named '(\w+)", done.stderr)
    if done.returncode and missing and missing[1] in OPTIONAL:
        pytest.skip(f"needs {missing[1]}")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def script_of(page):
    """The Python blocks of a page as one script, in which each line keeps its number."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in PYTHON_BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n")) + block[1]
    return script


@pytest.mark.parametrize("name", optim_ext.__all__)
def test_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "plot_history":
        pytest.importorskip("matplotlib").use("Agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(optim_ext, name)), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_and_saves_the_picture_that_it_promises(example, tmp_path):
    assert run_script(example, tmp_path).strip()
    for picture in re.findall(r"Saves (\w+\.png)", example.read_text(encoding="utf-8")):
        pytest.importorskip("matplotlib")
        assert (tmp_path / picture).stat().st_size > 0


@pytest.mark.parametrize("page", [page for page in PAGES if script_of(page)], ids=lambda path: path.name)
def test_code_on_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(script_of(page), encoding="utf-8")
    run_script(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
