"""The files of the lenses' own models, which `infer` writes. docs/formats.md describes them."""

import json
import re
from collections.abc import Sequence
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from helpers.lensing.model import lenstronomy_kwargs
from lensh0.analysis.outcome import Outcome
from lensh0.outputs.coolest import coolest_files
from lensh0.outputs.distance_files import write_distances
from lensh0.outputs.fits_images import images_file
from lensh0.outputs.results import Results
from lensh0.run.csv_files import csv_text
from lensh0.run.folder import Folder
from lensh0.run.names import file_stem

FORMAT_VERSION = 1  # of models.json
_SYSTEMATICS = ["name", "family", "variant", "weight", "gamma", "gamma_std", "ddt", "ddt_std"]
_COMPANIONS = ["name", "companion", "x", "y", "z", "theta_E", "theta_E_std", "listed"]
_SOLUTION_KEY = re.compile(r"^solution:.*\n?", re.MULTILINE)


def _model_files(lens: Outcome, stem: str) -> dict[str, bytes]:
    """The model file and the solution, which the file's key `solution` names."""
    text = _SOLUTION_KEY.sub("", lens.model_file).rstrip("\n") + "\n"
    if lens.solution is None:
        return {f"{stem}.yaml": text.encode()}
    text += f"solution: {PurePosixPath(stem).name}.npz\n"
    return {f"{stem}.yaml": text.encode(), f"{stem}.npz": lens.solution.tobytes()}


def _write_fits(folder: Folder, outcomes: Sequence[Outcome]) -> None:
    """Write models/, samples/, images/, systematics.csv and companions.csv, if a lens has them."""
    for lens in outcomes:
        stem = file_stem(lens.name)
        if lens.model_file:
            folder.write_beside(f"models/{stem}", partial(_model_files, lens))
        if lens.samples:
            samples = csv_text(pd.DataFrame(lens.samples), "%.8g")
            folder.write_or_beside(f"samples/{stem}.csv", samples)
        if panels := [panel for panel in lens.panels if panel.maps]:
            folder.write_or_beside(f"images/{stem}.fits", images_file(lens.name, panels))
    if not any(lens.model_file or lens.systematics or lens.companions for lens in outcomes):
        return
    rows = [row | {"name": lens.name} for lens in outcomes for row in lens.systematics]
    distance = "ddt_ratio" if rows and "ddt_ratio" in rows[0] else "ddt"  # a blind run has ratios
    columns = [name.replace("ddt", distance) for name in _SYSTEMATICS]
    folder.write("systematics.csv", csv_text(pd.DataFrame(rows, columns=columns)))
    rows = [
        row | {"name": lens.name, "companion": row["name"]}
        for lens in outcomes
        for row in lens.companions
    ]
    folder.write("companions.csv", csv_text(pd.DataFrame(rows, columns=_COMPANIONS)))


def _models(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The entries of models.json, by the lens's name."""
    return {
        lens.name: {"status": lens.status, **(lens.export or lenstronomy_kwargs(lens.mean))}
        for lens in outcomes
        if lens.mean is not None and lens.status != "failed"
    }


def write_lens_files(folder: Folder, results: Results, seed: int) -> None:
    """Write the lenses' models, their distances unless the run is blind, and their pixel fits."""
    outcomes = results.outcomes
    models = _models(outcomes)
    if models:
        content = {"format_version": FORMAT_VERSION, "lenses": models}
        folder.write("models.json", json.dumps(content, indent=1, allow_nan=False) + "\n")
    for name, template in coolest_files(outcomes, models).items():
        folder.write(f"coolest/{name}", template)
    if not results.summary.get("blind"):
        write_distances(
            folder,
            outcomes,
            results.family_weights,
            seed,
            results.gamma_prior,
            with_likelihoods=results.population is not None,
        )
    _write_fits(folder, outcomes)
