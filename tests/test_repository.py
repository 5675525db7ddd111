import ast
import json
import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import lensh0
from helpers.files import code_digest, code_modules
from tests.mutations import MUTATIONS

ROOT = Path(__file__).parents[1]
# A module may import only from its own folder and those before it.
LAYERS = [
    f"{package}.{name}"
    for package, names in {
        "helpers": "__init__ files compilation failure settings distribution mixture lensing "
        "simulation bnn h0 plots",
        "lensh0": "__init__ run inputs model fit cosmology delays mocks network analysis outputs "
        "pipeline console cli study",
    }.items()
    for name in names.split()
]


def pins():
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    return [line for line in lines if not line.startswith("#")]


def test_the_conda_environment_has_the_same_pins():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text())
    others = [pin for pin in pins() if not pin.startswith("torch")]
    assert environment["dependencies"][-1]["pip"] == [*others, "--editable ."]


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    versions = {Requirement(pin).name: pin.split("==")[1] for pin in pins()}
    names = project["dependencies"] + extras["notebooks"] + extras["docs"] + extras["test"]
    wanted = list(map(Requirement, names))
    assert {each.name for each in wanted} == set(versions)
    assert all(versions[each.name] in each.specifier for each in wanted)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import hides its direction"
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def layer(name):
    """The index of the file or folder at the top of a package that holds a module."""
    return LAYERS.index(".".join(name.split(".")[:2]))


def test_imports_run_one_way():
    for path in [*(ROOT / "helpers").rglob("*.py"), *(ROOT / "lensh0").rglob("*.py")]:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imported(path):
            if name.startswith(("helpers.", "lensh0.")) and not name.endswith("__version__"):
                assert layer(name) <= layer(own), f"{path} imports {name}"


def test_code_modules_finds_the_imports_that_pythons_parser_finds():
    paths = [*(ROOT / "helpers").rglob("*.py"), *(ROOT / "lensh0").rglob("*.py")]
    files = {".".join(x.relative_to(ROOT).with_suffix("").parts): x for x in paths}
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    direct = {
        module: {
            name if name in files else name.rpartition(".")[0]
            for name in imported(path)
            if name.startswith(("helpers", "lensh0")) and not name.endswith("__version__")
        }
        for module, path in files.items()
    }
    for module in files:
        expected = {module}
        while more := set().union(*(direct[name] for name in expected)) - expected:
            expected |= more
        assert code_modules(module) == expected
    assert "lensh0.analysis.by_network" in code_modules("lensh0.analysis.batch")  # in a function


def test_a_misspelt_module_has_no_digest():
    with pytest.raises(ModuleNotFoundError, match="lensh0.mocks.no_such"):
        code_digest("lensh0.mocks.no_such")


def test_the_pixel_fits_digest_covers_the_fit_and_not_what_follows_it():
    modules = code_modules("lensh0.analysis.pixel_results")
    assert {
        "lensh0.fit.solve.normal_equations",
        "lensh0.model.host",
        "lensh0.analysis.fit_panels",
    } <= modules
    later = ("lensh0.outputs", "lensh0.pipeline", "lensh0.analysis.by_", "lensh0.analysis.joint")
    assert not [name for name in modules if name.startswith(later)]


def test_combine_and_delays_need_no_torch_and_the_fit_no_network(tmp_path):
    catalogue = lensh0.simulate(1, tmp_path / "lens", seed=1)
    program = f"""
import sys, lensh0
assert lensh0.combine("results/chains.csv", {str(tmp_path / "a")!r}).summary["n_used"]
assert lensh0.measure_delays("curves.csv", {str(tmp_path / "b")!r}, workers=1).counts["ok"]
assert "torch" not in sys.modules
assert lensh0.infer({str(catalogue)!r}, {str(tmp_path / "c")!r}, workers=1).summary["n_used"]
assert "helpers.bnn.network" not in sys.modules and "safetensors" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT / "tests/released/stored", check=True)


def test_the_notebooks_are_committed_executed():
    notebooks = sorted((ROOT / "notebooks").glob("[01]*.ipynb"))
    assert len(notebooks) == 14
    for path in notebooks:
        cells = json.loads(path.read_text())["cells"]
        assert all(cell["execution_count"] for cell in cells if cell["cell_type"] == "code"), path


def test_every_notebook_has_verdicts_and_none_is_false():
    """nbval compares with the committed output, and would accept a failure that was committed."""
    for path in (ROOT / "notebooks").glob("[01]*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        checked = [cell for cell in cells if "NBVAL_CHECK_OUTPUT" in "".join(cell["source"])]
        text = "".join(line for x in checked for each in x["outputs"] for line in each["text"])
        assert ": True" in text and "False" not in text, path


@pytest.mark.parametrize("name", MUTATIONS)
def test_a_mutation_changes_its_module(name):
    _, module, old, new = MUTATIONS[name]
    source = (ROOT / f"{module.replace('.', '/')}.py").read_text("utf-8")
    assert source.count(old) == 1 and old != new
    ast.parse(source.replace(old, new))


def test_the_documented_api_exists():
    names = re.findall(r"^\| `((?:helpers|lensh0)[\w.]+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert len(names) > 5
    for module, name in (each.rsplit(".", 1) for each in names):
        assert hasattr(__import__(module, fromlist=[name]), name)


def lend_compiled_kernels(packages):
    """Copy numba's cache, which holds for a source file of the same content and date."""
    for package in ("helpers", "lensh0"):
        for path in (ROOT / package).rglob("*"):
            copy = packages / path.relative_to(ROOT)
            if path.suffix in (".nbi", ".nbc") and copy.parent.is_dir():
                shutil.copy(path, copy)
            elif path.suffix == ".py":
                shutil.copystat(path, copy)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_simulates_and_infers(tmp_path, source):
    """The new environment borrows the libraries of this one, and no source of the checkout."""

    def run(*command):
        clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        subprocess.run(command, cwd=tmp_path, env=clean, check=True, timeout=900)

    project, prefix = tmp_path / "project", tmp_path / "installed"
    ignore = shutil.ignore_patterns("__pycache__")
    for package in ("helpers", "lensh0"):
        shutil.copytree(ROOT / package, project / package, ignore=ignore)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    venv.create(prefix, clear=True)
    (packages,) = prefix.glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", project)
        (target,) = project.glob("dist/*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Copy"]):
            run("git", "-C", project, *step)
        target = f"git+{project.as_uri()}"
    options = ["--no-deps", "--no-build-isolation", "--ignore-installed", "--no-index"]
    run(prefix / "bin/python", "-m", "pip", "install", *options, target)
    shutil.rmtree(project)
    lend_compiled_kernels(packages)
    run(prefix / "bin/python", "-c", f"import helpers; assert {str(prefix)!r} in helpers.__file__")
    run(prefix / "bin/lensh0", "simulate", "--n", "2", "--out", "lenses")
    run(prefix / "bin/lensh0", "infer", "lenses/catalogue.csv", "--out", "out", "--workers", "1")
    assert json.loads((tmp_path / "out/summary.json").read_text())["n_used"] == 2
