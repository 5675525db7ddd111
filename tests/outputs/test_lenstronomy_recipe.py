"""The code in docs/formats.md rebuilds a fit's Fermat potentials from models.json."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

import lensh0

PAGE = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")
RECIPE = re.search(r"### `models.json`.*?```python\n(.*?)```", PAGE, re.S)[1]
COMPANION = {"x_G1": 3.5, "y_G1": 1.0, "theta_E_G1": 0.3, "theta_E_err_G1": 0.001}


@pytest.mark.filterwarnings("ignore:Use ``angular_diameter", "ignore:Cosmology is provided")
@pytest.mark.parametrize(
    "cells",
    [
        {},
        *(pytest.param(COMPANION | {"z_G1": z}, marks=pytest.mark.long) for z in (None, 0.15, 1.2)),
    ],
)
def test_the_documented_keys_give_the_fermat_potentials(tmp_path, cells):
    row = pd.read_csv(lensh0.simulate(1, tmp_path, seed=1, workers=1))
    row.assign(**cells).to_csv(tmp_path / "one.csv", index=False)
    results = lensh0.infer(tmp_path / "one.csv", tmp_path / "out", multipoles=False, workers=1)
    (model,) = json.loads((tmp_path / "out/models.json").read_text())["lenses"].values()
    assert ("multi_plane" in model) == (cells.get("z_G1") is not None)
    assert all(f"`{key}`" in PAGE for key in model)
    names = {"model": model}
    exec(RECIPE, names)
    listed, spread = (
        results.lenses.filter(regex=f"^fermat_.{end}$").iloc[0] for end in ("", "_std")
    )
    assert (abs(names["fermat"] - listed.to_numpy()) < 0.35 * spread.to_numpy()).all()
