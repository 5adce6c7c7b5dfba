"""The shape of the package: which way imports point, and which names are public."""

import ast
import importlib.util
from pathlib import Path

import pytest

import optim_ext

PACKAGE = Path(optim_ext.__file__).parent
# From the bottom up. The modules at the top of the package, the entry points, stand above them all.
LAYERS = [
    {"linalg"},
    {"problem", "qp"},
    {"derivatives", "parallel"},
    {"verdict"},
    {"dense"},
    {"sqp", "fitting", "reflective", "auglag"},
    {"adapter"},
]
HEIGHT = {name: height for height, row in enumerate(LAYERS) for name in row}
PUBLIC = {
    *("trust_sqp", "dfnlp", "reflective_newton", "albox", "minimize", "register", "unregister"),
    *("least_squares", "curve_fit", "fit_report", "solve_qp", "lsq_linear", "fmin_slsqp", "fmin_l_bfgs_b"),
    *("AskTell", "multistart", "check_derivatives", "plot_history", "Status"),
}


def imported_names(source, package):
    """The full dotted name of everything that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, package):
    layer = package.split(".")[1]
    allowed = {layer} | {name for name, height in HEIGHT.items() if height < HEIGHT[layer]}
    ours = [name for name in imported_names(source, package) if name.split(".")[0] == "optim_ext"]
    return [name for name in ours if not allowed.intersection(name.split(".")[1:2])]


def test_every_subpackage_has_its_layer():
    assert {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.glob("*/**/*.py")} == set(HEIGHT)


@pytest.mark.parametrize("layer", sorted(HEIGHT))
def test_imports_point_down(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        assert forbidden_imports(path.read_text(encoding="utf-8"), package) == [], path


@pytest.mark.parametrize(
    "source",
    [
        "from optim_ext.adapter.run import run",
        "from optim_ext import fitting",
        "from ..auglag import box",
        "import optim_ext",
        "def late():\n    from optim_ext._minimize import minimize",
    ],
)
def test_imports_that_point_up_or_sideways_are_seen(source):
    assert forbidden_imports(source, "optim_ext.sqp")


def test_the_public_names_are_exactly_these():
    assert sorted(optim_ext.__all__) == sorted(PUBLIC)
    assert {name for name in dir(optim_ext) if not name.startswith("_")} - set(HEIGHT) == PUBLIC


def test_each_public_name_is_what_it_says():
    assert {getattr(optim_ext, name).__name__ for name in PUBLIC} == PUBLIC
    assert not hasattr(optim_ext, "dfnpl")
