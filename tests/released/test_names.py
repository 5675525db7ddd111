"""Every name that a release documented, or that its notebooks imported, still exists.

A line of names_0_1.txt or names_0_2.txt gives a module, and then the names that were taken from it
with the attributes that were used on them. A release's list is never edited.
"""

import py_compile
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import helpers
import lensh0
from lensh0.cli import app

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
# Modules of the releases that have since moved.
MOVED = (
    "helpers/cli helpers/pipeline helpers/study helpers/forward/__init__ helpers/forward/reference "
    "helpers/observations/__init__ helpers/observations/results lensh0/batch lensh0/by_fit "
    "lensh0/workers lensh0/model/mock_skies lensh0/outputs/mocks"
)

MAKE_TARGETS = (
    "install figures test check validation survey chain real-data real-lenses mock-skies network "
    "mass-sheet free-sheet mutations tables bench notebooks"
)
OPTIONS = {
    "infer": "out method no-multipoles network population mass seed workers scheduler",
    "check": "",
    "combine": "out population",
    "simulate": "n out config dispersion-error mass-sheet mass-sheet-scatter mass workers",
    "train": "out config workers scheduler",
}


def python(*arguments, cwd=ROOT):
    run = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


def statements(release):
    for line in (HERE / f"names_{release}.txt").read_text().splitlines():
        module, names = line.split(":")
        for name in names.split():
            yield f"from {module} import {name.partition('.')[0]}; {name}"


@pytest.mark.parametrize("release", ["0_1", "0_2"])
def test_every_released_name_imports_in_a_new_process(release):
    program = list(statements(release))
    assert len(program) > 70
    python("-c", "\n".join(program))


def test_a_name_that_was_never_released_is_refused():
    with pytest.raises(ImportError, match="no_such_name"):
        from helpers.analysis import no_such_name  # noqa: F401


def test_the_released_modules_run_as_commands():
    for module in ("helpers.cli", "lensh0.cli"):
        assert python("-m", module, "--version") == helpers.__version__
    numbers = ROOT / "figures/results.json"
    assert "reproduced" in python("-m", "helpers.records", numbers, numbers)


def test_the_documented_options_and_make_targets_exist():
    commands = get_command(app).commands
    for name, options in OPTIONS.items():
        accepted = {option for each in commands[name].params for option in each.opts}
        assert {f"--{option}" for option in options.split()} <= accepted, name
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    assert set(MAKE_TARGETS.split()) <= set(targets)


def test_helpers_alone_does_not_load_the_tool():
    code = "import sys, helpers.pipeline, helpers.h0.joint; print('lensh0' in sys.modules)"
    assert python("-c", code) == "False"


def test_the_public_names_are_the_released_objects():
    from helpers.pipeline import infer
    from helpers.production import simulate_catalogue

    assert (lensh0.infer, lensh0.simulate) == (infer, simulate_catalogue)
    assert all(callable(getattr(lensh0, name)) for name in lensh0.__all__)


def test_an_upgraded_checkout_ignores_the_bytecode_of_moved_modules(tmp_path):
    """git removes a moved module's source, but leaves its __pycache__, and so its folder."""
    for package in ("helpers", "lensh0"):
        ignore = shutil.ignore_patterns("__pycache__", "*.safetensors")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignore)
    for name in MOVED.split():
        source = tmp_path / f"{name}.py"
        assert not source.exists()
        source.parent.mkdir(exist_ok=True)
        source.write_text("raise RuntimeError('stale bytecode ran')")
        py_compile.compile(str(source), doraise=True)
        source.unlink()
    for module in ("helpers.cli", "lensh0.cli"):
        assert python("-m", module, "--version", cwd=tmp_path) == helpers.__version__
    modules = ", ".join(x.removesuffix("/__init__").replace("/", ".") for x in MOVED.split())
    code = f"import {modules}; print(lensh0.workers.run_jobs.__code__.co_filename)"
    assert Path(python("-c", code, cwd=tmp_path)).resolve().is_relative_to(tmp_path.resolve())
