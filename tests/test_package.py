"""The package as a whole: its layers, its imports, and what it leaves untouched."""

import ast
import functools
import graphlib
import inspect
import logging
import os
import pickle
import pydoc
import re
import runpy
import shutil
import subprocess
import sys
import tarfile
import traceback
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import cqt

ROOT = Path(__file__).parent.parent
LAYERS = [
    {"_errors", "_types", "_options", "_inputs", "_progress", "_residuals", "_work", "_naming"}
    | {"_labels"},
    {"_kernels"},
    {"_basis", "_train"},
    {"_symbols", "_lowrank", "structured"},
    {"_matrix"},
    {"_generators"},
    {"_equations", "_functions", "_spectrum"},
    {"markov"},
    {"gallery", "_classics", "plot", "_storage", "_matfile"},
    {"__init__"},
]

# What each package of `markov` may import, directly or through these.
MARKOV = {
    "_models": {"_ways", "_customers", "_days", "_control"},
    "_days": {"_customers", "_ways"},
    "_control": {"_ways"},
    "_customers": {"_sampling"},
    "_sampling": {"_time", "_stations"},
    "_stations": {"_reading", "_solving", "_laws"},
    "_ways": {"_figures"},
    "_laws": set(),
    "_time": {"_figures"},
    "_figures": {"_reading", "_trains"},
    "_trains": {"_solving"},
    "_reading": {"_inspection", "_form"},
    "_solving": {"_form"},
    "_inspection": set(),
    "_form": set(),
}


def run(*arguments, **keywords):
    options = {"capture_output": True, "text": True, "timeout": 280} | keywords
    result = subprocess.run([sys.executable, *map(str, arguments)], **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def layer(module):
    (index,) = (k for k, names in enumerate(LAYERS) if module.split(".")[1] in names)
    return index


@functools.cache
def imports():
    graph = {}
    for path in (ROOT / "cqt").rglob("*.py"):
        module, tree = (
            ".".join(path.relative_to(ROOT).with_suffix("").parts),
            ast.parse(path.read_text("utf-8")),
        )
        graph[module] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "cqt":
                assert node in tree.body, f"{module} hides an import of {node.module}"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                is_package = ROOT.joinpath(*node.module.split(".")).is_dir()
                graph[module].update(names if is_package else [node.module])
    return graph


@pytest.mark.slow
def test_imports_point_down_and_form_no_cycle():
    graph = imports()
    for module, targets in graph.items():
        assert all(layer(target) <= layer(module) for target in targets), module
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_the_packages_of_markov_keep_to_their_arrows():
    def below(package):
        return {package}.union(*map(below, MARKOV[package]))

    for module, targets in imports().items():
        if module.startswith("cqt.markov.") and (own := module.split(".")[2]) != "__init__":
            for _, _, package, name in (x.split(".") for x in targets if ".markov." in x):
                assert package in below(own), f"{module} imports {package}"
                if package == "_inspection" != own:
                    assert name in ("inspector", "boxes"), f"{module} imports {name}"


@pytest.mark.slow
def test_import_loads_no_heavy_or_optional_package():
    loaded = set(run("-c", "import sys, cqt; print(*sys.modules)", cwd=ROOT).split())
    assert not loaded & {"matplotlib", "mpmath", "tqdm", "dask", "scipy.optimize", "scipy.signal"}


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for module in (cqt, cqt.markov, cqt.structured, cqt.gallery, cqt.plot):
        for name in module.__all__:
            assert f"`{name}" in reference or f".{name}`" in reference, name


def test_every_public_name_has_its_parameters_and_an_example():
    for module in (cqt, cqt.markov, cqt.structured, cqt.gallery, cqt.plot):
        for item in map(vars(module).get, module.__all__):
            if inspect.ismodule(item):
                continue
            assert ">>>" in item.__doc__, item
            members = inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else []
            methods = [
                f
                for name, f in members
                if name[0] != "_" and "cqt" in str(getattr(f, "__module__", ""))
            ]
            for f in (
                methods
                if inspect.isclass(item) and issubclass(item, Exception)
                else [item, *methods]
            ):
                lines = re.findall(r"^\w+(?:, \w+)*$", inspect.getdoc(f), re.MULTILINE)
                assert set(inspect.signature(f).parameters) <= {
                    "self",
                    *", ".join(lines).split(", "),
                }, f


def test_the_links_of_the_readme_lead_somewhere():
    for path, _, anchor in re.findall(
        r"\]\(([^#)]+)(#(.*?))?\)", (ROOT / "README.md").read_text("utf-8")
    ):
        assert (ROOT / path).exists(), path
        assert (
            not anchor
            or f"# {anchor.replace('-', ' ')}\n" in (ROOT / path).read_text("utf-8").lower()
        )


@pytest.mark.slow
def test_results_repeat_and_global_state_is_left_alone():
    script = "import cqt; print(cqt.gallery.jackson(9).stationary()[:9, :9].tobytes().hex())"
    state, threads = np.random.get_state(), threadpool_info()  # noqa: NPY002
    table = cqt.gallery.jackson(9).stationary()[:9, :9]
    assert run("-c", script, cwd=ROOT).strip() == table.tobytes().hex()
    assert all(map(np.array_equal, state, np.random.get_state()))  # noqa: NPY002
    assert threadpool_info()[: len(threads)] == threads


def test_iterations_log_and_can_show_progress(caplog, capsys, monkeypatch):
    Q = 100 * cqt.gallery.mm1()
    with caplog.at_level(logging.DEBUG, "cqt"):
        cqt.expm(Q)
    assert "expm: step 1" in caplog.text
    assert capsys.readouterr().err == ""
    with cqt.options(progress=True):
        cqt.expm(Q)
        assert "expm" in capsys.readouterr().err
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
        with pytest.raises(ImportError, match='"progress" extra'):
            cqt.expm(Q)


def test_jupyter_shows_a_small_table():
    page = cqt.QT([2, -1], [2, 0.25], shape=(10**9, 10**9))._repr_html_()
    assert "<td>0.25</td>" in page
    assert page.count("<tr>") == 8


@pytest.mark.slow
def test_the_source_distribution_holds_the_tests_and_its_wheel_works_elsewhere(tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    hidden = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "venv")
    shutil.copytree(ROOT, source, ignore=hidden)
    run("-c", "import setuptools.build_meta as b; b.build_sdist('..')", cwd=source)
    (archive,) = tmp_path.glob("*.tar.gz")
    with tarfile.open(archive) as file:
        names = {name.partition("/")[2] for name in file.getnames()}
    for folder in ("tests", "demos", "docs"):
        files = (p for p in (source / folder).rglob("*") if p.is_file())
        assert {p.relative_to(source).as_posix() for p in files} <= names
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--no-compile"
    run("-m", "pip", "install", "-q", *offline, "--target", target, archive)
    model = "cqt.gallery.tandem(1, (2, 1.5)).stationary()"
    script = f"import cqt; print(cqt.__file__, {model}.mean().round(9))"
    output = run("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)})
    assert output.strip() == f"{target / 'cqt' / '__init__.py'} [1. 2.]"
    assert (target / "cqt" / "py.typed").exists()


def test_help_tracebacks_and_pickles_show_no_private_module():
    for module in (cqt, cqt.markov, cqt.structured, cqt.gallery, cqt.plot):
        for item in map(vars(module).get, module.__all__):
            if inspect.ismodule(item):
                continue
            text = pydoc.render_doc(item, renderer=pydoc.plaintext)
            assert item.__module__ == module.__name__
            assert not re.search(r"cqt[\w.]*\._", text), item
    assert repr(cqt.QT) == "<class 'cqt.QT'>"
    with pytest.raises(np.linalg.LinAlgError) as caught:
        cqt.sqrtm(-cqt.eye(3))
    assert traceback.format_exception_only(caught.value)[0].startswith(
        "cqt.DomainError: the spectrum"
    )
    assert type(pickle.loads(pickle.dumps(caught.value))) is caught.type


@pytest.mark.slow
def test_a_script_that_follows_the_docs_runs_and_passes_strict_mypy():
    script = ROOT / "tests" / "typed_script.py"
    runpy.run_path(str(script))
    run("-m", "mypy", "--strict", "--follow-imports=silent", script, cwd=ROOT)


def test_no_result_depends_on_a_long_double():
    """On Windows and Apple silicon it is no wider than a double."""
    for path in (ROOT / "cqt").rglob("*.py"):
        assert not re.search("longdouble|float128", path.read_text("utf-8")), path
