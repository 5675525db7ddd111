"""The files of `infer` and `combine`. docs/formats.md describes them."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from helpers.files import write_text
from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.jeans import Anisotropy
from lensh0.outputs.getdist import getdist_files
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.outputs.report import report_text
from lensh0.outputs.results import Results
from lensh0.run.csv_files import csv_text
from lensh0.run.folder import Command, Folder

FORMAT_VERSION = 1  # of hierarc.json
_POPULATION = tuple(f"population.{suffix}" for suffix in ("csv", "txt", "paramnames", "ranges"))
COMBINE = Command("combine", ("lenses.csv", "report.html", *_POPULATION, "hierarc.json"))
INFER = Command(
    "infer",
    (*COMBINE.files, "models.json", "chains.csv", "systematics.csv", "companions.csv"),
    ("ddt", "likelihoods", "coolest", "images", "models", "samples"),
)


def _hierarc(results: Results, seed: int) -> str:
    """The lenses of the population, under each family of mass."""
    settings = results.summary["settings"]
    kind: Anisotropy = "radius" if "anisotropy_radius" in settings["population"] else "constant"
    lenses = [
        lens.at_stated_redshifts(settings["omega_m"])
        for lens in results.outcomes
        if lens.used or lens.modelled_sigma_v is not None
    ]
    content: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for family in results.summary["families"]:
        content[family] = []
        for lens in lenses:
            if constraints := lens.under(family):
                rng = np.random.default_rng(seed)
                content[family].append(hierarc_arguments(lens.name, constraints, kind, rng))
    return json.dumps(content)


def write_template(out: Path, cells: Mapping[str, Any], outcome: Outcome) -> None:
    """Write a catalogue of one image with these cells to complete, unless the folder has one."""
    from lensh0.inputs.catalogue import FILE_ROLES  # `combine` reads no catalogue of images

    path = out / "catalogue.csv"
    if path.exists():
        return
    row: dict[str, Any] = {"name": outcome.name, "z_lens": "", "z_source": ""}
    for name, value in cells.items():
        if value is None:
            continue
        if name in FILE_ROLES:
            value = os.path.relpath(Path(value).parent.resolve() / Path(value).name, out.resolve())
        row[name] = value
    found = [] if outcome.positions is None else outcome.positions.round(3).tolist()
    positions = found or [("", "")] * len(LABELS)
    for label, (x, y) in zip(LABELS, positions, strict=False):
        row[f"x_{label}"], row[f"y_{label}"] = x, y
    for label in LABELS[1 : len(positions)]:
        row[f"dt_{label}"] = row[f"dt_err_{label}"] = ""
    write_text(path, csv_text(pd.DataFrame([row])))


def _write_population(folder: Folder, results: Results, seed: int) -> None:
    summary = results.summary
    if results.population is not None:
        folder.write("population.csv", csv_text(results.population))
        for name, text in getdist_files(results.population, summary["settings"]).items():
            folder.write(name, text)
    if summary["n_dispersions"] and not summary.get("blind"):
        folder.write("hierarc.json", _hierarc(results, seed))


def _smoothed(histogram: np.ndarray) -> np.ndarray:
    """By a Gaussian whose sigma is one bin."""
    kernel = np.exp(-(np.arange(-4, 5) ** 2) / 2)
    return np.convolve(np.pad(histogram, 4, "symmetric"), kernel / kernel.sum(), "valid")


def _report(results: Results) -> str:
    h0, density = np.empty(0), None
    if results.joint:
        h0, density = results.joint.h0, results.joint.density
        if results.population is not None:  # it is a histogram of samples
            density = _smoothed(density)
    return report_text(
        results.summary, results.lenses, h0, density, results.outcomes, results.population
    )


def write_results(folder: Folder, results: Results, seed: int) -> Results:
    """Replace a folder's results by these, and return them with the folder's notices."""
    results = replace(results, summary=results.summary | {"digest": folder.digest})
    summary = results.summary
    folder.write("lenses.csv", csv_text(results.lenses))
    if "table" not in summary["settings"]:  # published lenses have no models, and need no astropy
        from lensh0.outputs.lens_files import write_lens_files

        write_lens_files(folder, results, seed)
    _write_population(folder, results, seed)
    folder.write("report.html", _report(results))
    written = folder.publish(summary, failed=summary["n_failed"] == summary["n_lenses"])
    return replace(results, notices=tuple(folder.notices), written=written)
