"""The files of `infer` and `combine`. docs/formats.md describes them."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from helpers.files import write_text
from helpers.lensing.model import lenstronomy_kwargs
from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome
from lensh0.inputs.catalogue import FILE_ROLES
from lensh0.outputs.coolest import coolest_files
from lensh0.outputs.distance_files import write_distances
from lensh0.outputs.getdist import getdist_files
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.outputs.lens_files import write_fit_files
from lensh0.outputs.report import report_text
from lensh0.outputs.results import Results
from lensh0.run.csv_files import csv_text
from lensh0.run.folder import Command, Folder

FORMAT_VERSION = 1  # of models.json and hierarc.json
_POPULATION = tuple(f"population.{suffix}" for suffix in ("csv", "txt", "paramnames", "ranges"))
COMBINE = Command("combine", ("lenses.csv", "report.html", *_POPULATION, "hierarc.json"))
INFER = Command(
    "infer",
    (*COMBINE.files, "models.json", "chains.csv", "systematics.csv", "companions.csv"),
    ("ddt", "likelihoods", "coolest", "images", "models", "samples"),
)


def _models(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    return {
        lens.name: {"status": lens.status, **(lens.export or lenstronomy_kwargs(lens.mean))}
        for lens in outcomes
        if lens.mean is not None and lens.status != "failed"
    }


def _hierarc(results: Results, seed: int) -> str:
    """The lenses of the population, under each family of mass."""
    radius = "anisotropy_radius" in results.summary["settings"]["population"]
    lenses = [
        x.at_stated_redshifts(results.summary["settings"]["omega_m"]) for x in results.outcomes
    ]
    families = {
        family: [
            hierarc_arguments(
                lens.name, own, "radius" if radius else "constant", np.random.default_rng(seed)
            )
            for lens in lenses
            if (own := lens.under(family)) and (lens.used or lens.modelled_sigma_v is not None)
        ]
        for family in results.summary["families"]
    }
    return json.dumps({"format_version": FORMAT_VERSION, **families})


def write_template(out: Path, cells: Mapping[str, Any], outcome: Outcome) -> None:
    """Write a catalogue of one image with these cells to complete, unless the folder has one."""
    row: dict[str, Any] = {"name": outcome.name, "z_lens": "", "z_source": ""}
    for name, value in cells.items():
        if value is not None and name in FILE_ROLES:
            value = os.path.relpath(Path(value).parent.resolve() / Path(value).name, out.resolve())
        row |= {} if value is None else {name: value}
    found = [] if outcome.positions is None else outcome.positions.round(3).tolist()
    for label, (x, y) in zip(LABELS, found or [("", "")] * 4, strict=False):
        row[f"x_{label}"], row[f"y_{label}"] = x, y
    for label in LABELS[1 : len(found) or 4]:
        row[f"dt_{label}"] = row[f"dt_err_{label}"] = ""
    if not (out / "catalogue.csv").exists():
        write_text(out / "catalogue.csv", csv_text(pd.DataFrame([row])))


def _write_population(folder: Folder, results: Results, seed: int) -> None:
    summary = results.summary
    if results.population is not None:
        folder.write("population.csv", csv_text(results.population))
        for name, text in getdist_files(results.population, summary["settings"]).items():
            folder.write(name, text)
    if summary["n_dispersions"] and not summary.get("blind"):
        folder.write("hierarc.json", _hierarc(results, seed))


def _write_lenses(folder: Folder, results: Results, seed: int) -> None:
    """The files of the lenses that have a model, which those of `combine` lack."""
    outcomes = results.outcomes
    if models := _models(outcomes):
        content = {"format_version": FORMAT_VERSION, "lenses": models}
        folder.write("models.json", json.dumps(content, indent=1, allow_nan=False) + "\n")
    for name, template in coolest_files(outcomes, models).items():
        folder.write(f"coolest/{name}", template)
    if not results.summary.get("blind"):
        whole = results.population is not None
        write_distances(folder, outcomes, results.family_weights, seed, results.gamma_prior, whole)
    write_fit_files(folder, outcomes)


def _report(results: Results) -> str:
    h0, density = np.empty(0), None
    if results.joint:
        h0, density = results.joint.h0, results.joint.density
        if results.population is not None:  # it is a histogram of samples
            density = ndimage.gaussian_filter1d(density, 1)
    return report_text(
        results.summary, results.lenses, h0, density, results.outcomes, results.population
    )


def write_results(folder: Folder, results: Results, seed: int) -> Results:
    """Replace a folder's results by these, and return them with the folder's notices."""
    results = replace(results, summary=results.summary | {"digest": folder.digest})
    summary = results.summary
    folder.write("lenses.csv", csv_text(results.lenses))
    _write_lenses(folder, results, seed)
    _write_population(folder, results, seed)
    folder.write("report.html", _report(results))
    written = folder.publish(summary, failed=summary["n_failed"] == summary["n_lenses"])
    return replace(results, notices=tuple(folder.notices), written=written)
