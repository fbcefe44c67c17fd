"""The README, the manual and the docstrings are true of the package."""

import ast
import doctest
import graphlib
import re

import matplotlib.pyplot as plt
import pytest

import pmjive as pj
from pmjive.model import constants
from tests.support import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.usefixtures("without_compiling")
@pytest.mark.filterwarnings("ignore:The aligned draws")  # one samples briefly, and says so
@pytest.mark.parametrize(
    "page", [x for x in PAGES if "```python" in x.read_text()], ids=lambda x: x.name
)
def test_each_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    exec("\n".join(EXAMPLE.findall(page.read_text())), scope)
    plt.close("all")
    assert any(isinstance(value, pj.Fit | pj.Posterior) for value in scope.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [x for x in pj.__all__ if "Examples\n" in (getattr(pj, x).__doc__ or "")]
)
def test_docstring_examples_give_what_they_show(name):
    test = doctest.DocTestParser().get_doctest(getattr(pj, name).__doc__, {}, name, None, None)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted
    assert not result.failed


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:Covariate .* is missing")
def test_the_ten_lines_reach_the_brain_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PMJIVE_DATA", str(DATA / "downloads"))
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "index.md").read_text(), re.DOTALL)
    assert len(code.splitlines()) <= 10
    exec(code, {})
    assert (tmp_path / "brain.png").stat().st_size > 50_000


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:.*censored in nearly all")
def test_the_example_with_real_non_detects_gives_the_correlation_that_it_reports(monkeypatch):
    monkeypatch.chdir(DATA / "nhanes_phthalates")
    page = (ROOT / "docs" / "limits.md").read_text()
    scope = {}
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0], scope)
    pair = scope["covariance"].loc[["URXMHP", "URXMHH"], ["URXMHP", "URXMHH"]].to_numpy()
    assert f"correlates at {pair[0, 1] / (pair[0, 0] * pair[1, 1]) ** 0.5:.2f}" in page


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r":: pmjive\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(listed) == set(pj.__all__) - {"__version__"}


def test_imports_point_one_way_as_the_architecture_page_says():
    page = (ROOT / "docs" / "architecture.md").read_text().partition("## What is private")[0]
    places = [
        name
        for line in page.splitlines()
        if line.startswith("| `")
        for name in re.findall(r"`(\w+)/`", line.split("|")[1])
    ]
    level = {name: i for i, name in enumerate(["_version", *places, "priors"])}  # so no circle
    package = ROOT / "pmjive"
    assert len(list(package.glob("*.py"))) <= 4
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        place, tree = (
            path.relative_to(package).parts[0].removesuffix(".py"),
            ast.parse(path.read_text()),
        )
        assert ast.get_docstring(tree) or place == "_version", path
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pmjive"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(level[target] <= level[place] for target in targets), (path, targets)


def import_circle(package):
    """Modules that import each other in a circle, or None. Imports inside functions count too."""
    graph = {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package.parent).with_suffix("").parts
        imported = graph[".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = ".".join([*parts[: -node.level or 0], *filter(None, [node.module])])
                for name in (alias.name for alias in node.names):
                    place = package.parent.joinpath(*module.split("."), name)
                    is_module = place.is_dir() or place.with_suffix(".py").exists()
                    imported.add(f"{module}.{name}" if is_module else module)
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    assert import_circle(ROOT / "pmjive") is None


@pytest.mark.parametrize(
    "line",
    ["import p.a", "from p import a", "from p.a import x", "from . import a", "from p import x"],
)
def test_a_circle_of_any_kind_of_import_would_be_noticed(line, tmp_path):
    (tmp_path / "p").mkdir()
    files = {
        "__init__": "from p.a import x",
        "a": "from p.b import f",
        "b": f"def f():\n    {line}",
    }
    for name, text in files.items():
        (tmp_path / "p" / f"{name}.py").write_text(text)
    assert "p.b" in import_circle(tmp_path / "p")


def test_the_method_page_names_every_constant_and_only_functions_that_exist():
    page = (ROOT / "docs" / "method.md").read_text()
    assert set(re.findall(r"`([A-Z][A-Z_]{3,})`", page)) == set(
        filter(str.isupper, vars(constants))
    )
    sources = {path: path.read_text() for path in (ROOT / "pmjive").rglob("*.py")}
    named = re.findall(r"`(\w+)\.(\w+)`", page)
    assert len(named) > 20
    for owner, name in named:
        owner = "VariationalFit" if owner == "fit" else owner
        texts = [x for path, x in sources.items() if path.stem == owner or f"class {owner}" in x]
        assert any(re.search(rf"(def|class) {name}\b", text) for text in texts), (owner, name)
