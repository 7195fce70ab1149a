"""The wheel, and the direction of imports."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import dmpc_koopman as dk

LAYERS = [
    "data",
    "models",
    "export",
    "identify",
    "qp",
    "problem",
    "control",
    "embedded",
    "simulation",
    "study",
    "live",
    "report",
    "runner",
    "cli",
]
SOURCES = sorted((ROOT / "dmpc_koopman").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.split(".")


def test_a_folder_imports_only_from_those_before_it():
    for path in SOURCES:
        layer = path.relative_to(ROOT / "dmpc_koopman").parts[0].removesuffix(".py")
        if layer in ("__init__", "__main__"):
            continue
        allowed = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else []
        if layer == "qp":
            allowed = ["qp"]
        for package, *rest in imports(path):
            if package == "dmpc_koopman" and rest and not rest[0].startswith("_"):
                assert rest[0] in allowed, f"{path} imports {rest[0]}"
            if package == "torch":
                assert layer == "identify" or path.parent.name == "torch_graph", path


def test_no_modules_import_each_other_even_late():
    def name(path):
        return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    modules = {name(path): path for path in SOURCES if name(path) != "dmpc_koopman"}

    def needs(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in modules else node.module

    graph = {module: modules.keys() & needs(path) for module, path in modules.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(modules)  # a cycle raises


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in dk.__all__:
        assert getattr(dk, name).__doc__
        assert f"`{name}" in reference


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from a copy, so that no stale build folder can help."""
    copy = tmp_path_factory.mktemp("source")
    for name in ("dmpc_koopman", "templates"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation"], cwd=copy, check=True, capture_output=True
    )
    return next(copy.glob("dist/*.whl"))


@pytest.mark.slow
def test_the_wheel_holds_the_package_and_the_templates_and_nothing_else(wheel):
    expected = {
        f"{prefix}{path.relative_to(ROOT).as_posix()}"
        for prefix, folder in (("", "dmpc_koopman"), ("dmpc_koopman/", "templates"))
        for path in (ROOT / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert held == expected
    assert "dmpc_koopman/py.typed" in held


@pytest.mark.slow
def test_the_installed_wheel_runs_from_an_empty_folder(wheel, tmp_path):
    site, work = tmp_path / "site", tmp_path / "work"
    work.mkdir()

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        return subprocess.check_output(command, cwd=work, env=environment, text=True)

    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    run(*install, "--target", site, wheel)
    imported = run(sys.executable, "-c", "import dmpc_koopman as dk; print(dk.__file__)")
    assert imported.startswith(str(site))
    run(site / "bin/dmpc-koopman", "new", "project")
    study = work / "project/study.toml"
    assert "per hour" in run(site / "bin/dmpc-koopman", "run", study, "--workers", "1")
    assert (work / "results/study/report.html").exists()
