"""The results of a run, and the folder that they are written to. docs/formats.md describes it."""

import json
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from helpers import __version__
from helpers.distribution import Distribution
from helpers.files import write_text
from helpers.h0.joint import SUMMARY_KEYS, H0Posterior, joint_h0
from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs
from helpers.simulation.prior import LABELS
from lensh0.cosmology.consistency import ddt_quantiles, is_cut_off, is_wide
from lensh0.inputs.catalogue import FILE_ROLES
from lensh0.outputs.coolest import coolest_files
from lensh0.outputs.distances import write_distances
from lensh0.outputs.folder import SUMMARY_VERSION, replacing
from lensh0.outputs.folder import read_summary as read_summary
from lensh0.outputs.folder import sole_writer as sole_writer
from lensh0.outputs.getdist import getdist_files
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.outputs.lens_files import write_fit_files
from lensh0.outputs.manifest import LENS_FILES
from lensh0.outputs.names import file_stem, lens_rng
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.report import report_text
from lensh0.outputs.tables import csv_text

FORMAT_VERSION = 1  # of models.json and hierarc.json
_DDT_KEYS = ("ddt_median", "ddt_p16", "ddt_p84")


@dataclass(frozen=True, eq=False)
class Results:
    """What `infer` and `combine` return.

    Attributes:
        summary: the content of summary.json.
        lenses: that of lenses.csv.
        outcomes: the whole result of each row.
        joint: the posterior of H0 in km/s/Mpc; None if there is no H0, or if the run is blind.
        population: samples of the hierarchical posterior, if there is one.
        notices: a sentence for each of the user's files in the folder of results.
    """

    summary: dict[str, Any]
    lenses: pd.DataFrame
    outcomes: list[Outcome]
    joint: H0Posterior | None
    population: pd.DataFrame | None = None
    family_weights: dict[str, float] = field(default_factory=dict)  # by the family of mass
    gamma_prior: Distribution | None = None  # that the lenses were analysed under
    notices: tuple[str, ...] = ()

    def __repr__(self) -> str:
        counts = Counter(lens.status for lens in self.outcomes if lens.status != "band")
        lenses = ", ".join(f"{n} {status}" for status, n in counts.items())
        if std := self.summary.get("h0_relative_std"):
            return f"<Results with H0 blinded, and uncertain by {std:.1%}; lenses: {lenses}>"
        if self.summary.get("h0_median") is None:
            return f"<Results with no joint H0; lenses: {lenses}>"
        median, low, high = (self.summary[f"h0_{key}"] for key in ("median", "p16", "p84"))
        h0 = f"{median:.2f} +{high - median:.2f} -{median - low:.2f} km/s/Mpc"
        return f"<Results H0 = {h0}; lenses: {lenses}>"


def lens_table(
    outcomes: Sequence[Outcome], omega_m: float, h0_prior: tuple[float, float]
) -> pd.DataFrame:
    """One row for each lens: its status, own H0 (km/s/Mpc), D_dt (Mpc) and lens model.

    A lens has no H0 if its posterior reaches the edge of a prior that is meant to say nothing.
    """
    rows, notes = [], []
    for outcome in outcomes:
        row: dict[str, Any] = {key: getattr(outcome, key) for key in ("name", "status", "reason")}
        row |= dict.fromkeys((*SUMMARY_KEYS, *_DDT_KEYS), math.nan)
        notes.append([*outcome.notes, *outcome.remarks])
        if outcome.likelihood and (stated := outcome.at_stated_redshifts(omega_m).likelihood):
            posterior = joint_h0([stated], omega_m, h0_prior)
            if is_wide(h0_prior) and is_cut_off(posterior, h0_prior):
                notes[-1].append(
                    "it has no H0 of its own, as its posterior reaches the prior's edge"
                )
            else:
                row |= posterior.summary()
            row |= dict(zip(_DDT_KEYS, ddt_quantiles(outcome.likelihood), strict=True))
        if outcome.mean is not None and outcome.std is not None:
            for name, mean, std in zip(PARAMETERS, outcome.mean, outcome.std, strict=True):
                row[name], row[f"{name}_std"] = mean, std
        if outcome.modelled_sigma_v is not None:
            row["sigma_v_model"], row["sigma_v_model_std"] = outcome.modelled_sigma_v[:, 0]
        rows.append(row | outcome.details)
    return pd.DataFrame(rows).assign(
        method=[outcome.method for outcome in outcomes],
        notes=["; ".join(each) for each in notes],
        file_stem=["" if lens.status == "band" else file_stem(lens.name) for lens in outcomes],
    )


def versions() -> dict[str, str]:
    """The versions of the software that a result depends on."""
    libraries = ("numpy", "scipy", "numba", "torch", "astropy")
    return {"lensh0": __version__, **{name: version(name) for name in libraries}}


def _json(content: dict[str, Any], version: int = FORMAT_VERSION) -> str:
    return json.dumps({"format_version": version, **content}, indent=1, allow_nan=False) + "\n"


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
                lens.name, own, "radius" if radius else "constant", lens_rng(lens.name, seed)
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


def write_results(out: Path, results: Results, seed: int, inputs: Sequence[Path] = ()) -> Results:
    """Write every file, with summary.json last: a folder that has one is complete.

    The files of earlier runs are removed, unless they have been edited or are among this run's
    `inputs`. Returns the results with their `notices` of such files.
    """
    summary, outcomes, population = results.summary, results.outcomes, results.population
    h0, density = (
        (results.joint.h0, results.joint.density) if results.joint else (np.empty(0), None)
    )
    if population is not None and density is not None:  # a histogram of samples
        density = ndimage.gaussian_filter1d(density, 1)
    with replacing(out, inputs, _json(summary, SUMMARY_VERSION), summary["digest"]) as folder:
        if "table" in summary["settings"]:  # combine has nothing to replace these with
            folder.keep(LENS_FILES)
        folder.write("lenses.csv", csv_text(results.lenses))
        if models := _models(outcomes):
            folder.write("models.json", _json({"lenses": models}))
        for name, content in coolest_files(outcomes, models).items():
            folder.write(f"coolest/{name}", content)
        if not (blind := summary.get("blind")):
            weights, whole = results.family_weights, population is not None
            write_distances(folder, outcomes, weights, seed, results.gamma_prior, whole)
        write_fit_files(folder, outcomes)
        if population is not None:
            folder.write("population.csv", csv_text(population))
            for name, text in getdist_files(population, summary["settings"]).items():
                folder.write(name, text)
        if summary["n_dispersions"] and not blind:
            folder.write("hierarc.json", _hierarc(results, seed))
        page = report_text(summary, results.lenses, h0, density, outcomes, population)
        folder.write("report.html", page)
    return replace(results, notices=(*results.notices, *folder.notices))
