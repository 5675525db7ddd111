"""Programs and files of release 0.1. imports.txt holds the imports of its notebooks and API."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import helpers
import lensh0
from helpers.aliases import ALIASES
from lensh0.outputs.outcome import load_outcome
from lensh0.outputs.results import read_summary

HERE = Path(__file__).parent
RESULTS = HERE / "results_v1"


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_every_released_import_works_in_a_new_process():
    assert python("-c", (HERE / "imports.txt").read_text() + "print(infer.__name__)").stdout


@pytest.mark.parametrize("alias", ALIASES)
def test_an_alias_gives_todays_objects(alias):
    module = __import__(alias, fromlist=["__all__"])
    assert bool(module.__all__) == bool(ALIASES[alias])
    for name in module.__all__:
        homes = [vars(sys.modules[home]) for home in ALIASES[alias]]
        assert any(getattr(module, name) is home.get(name) for home in homes)
    assert not hasattr(module, "no_such_name")


def test_the_released_modules_run_as_commands():
    assert python("-m", "helpers.cli", "--version").stdout.strip() == helpers.__version__
    numbers = HERE.parents[1] / "figures/results.json"
    assert "reproduced" in python("-m", "helpers.records", numbers, numbers).stdout


def test_helpers_alone_does_not_load_the_tool():
    code = "import sys, helpers.pipeline, helpers.h0.joint; print('lensh0' in sys.modules)"
    assert python("-c", code).stdout.strip() == "False"


def test_the_public_names_are_the_released_objects():
    from helpers.pipeline import infer
    from helpers.production import simulate_catalogue

    assert (lensh0.infer, lensh0.simulate) == (infer, simulate_catalogue)
    assert all(callable(getattr(lensh0, name)) for name in lensh0.__all__)


def test_released_results_open_whole(tmp_path):
    assert read_summary(RESULTS) == json.loads((RESULTS / "summary.json").read_text())
    table = pd.read_csv(RESULTS / "lenses.csv").set_index("name")
    lens = load_outcome(RESULTS / "lens.npz")
    assert lens.mean[-1] == pytest.approx(table.loc[lens.name, "gamma"])
    assert lens.used and lens.likelihood.slope.shape[0] == 2
    assert lens.panel.residual.shape == (64, 64)
    again = lensh0.combine(RESULTS / "chains.csv", tmp_path).lenses.iloc[0]
    assert again["h0_median"] == pytest.approx(table.loc[again["name"], "h0_median"], abs=1)
