"""The results of a run, and the folder that they are written to. docs/formats.md describes it."""

import json
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from scipy import ndimage

from helpers import __version__
from helpers.files import InputError, check_version, write_text
from helpers.h0.joint import SUMMARY_KEYS, H0Posterior, joint_h0
from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs
from helpers.simulation.prior import LABELS
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.outputs.hierarc import hierarc_arguments
from lensh0.outputs.names import file_stem, lens_rng, spreadsheet_safe
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.report import write_report

FORMAT_VERSION = 1
CACHE = "cache"
_OUTPUTS = (
    "summary.json",
    "lenses.csv",
    "report.html",
    "models.json",
    "chains.csv",
    "ddt",
    "population.csv",
    "hierarc.json",
)
_SAMPLES = 4000
_DDT_KEYS = ("ddt_median", "ddt_p16", "ddt_p84")
_TEXT = ("name", "reason", "notes")


@dataclass(frozen=True, eq=False)
class Results:
    """What `infer` and `combine` return."""

    summary: dict[str, Any]  # as in summary.json
    lenses: pd.DataFrame  # as in lenses.csv
    outcomes: list[Outcome]  # one for each row
    joint: H0Posterior | None  # None if no lens is ok
    population: pd.DataFrame | None = None  # samples of the hierarchical posterior


def lens_table(
    outcomes: Sequence[Outcome], omega_m: float, h0_prior: tuple[float, float]
) -> pd.DataFrame:
    """One row for each lens: its status, own H0 (km/s/Mpc), D_dt (Mpc) and lens model."""
    rows = []
    for outcome in outcomes:
        row: dict[str, Any] = {key: getattr(outcome, key) for key in ("name", "status", "reason")}
        row |= dict.fromkeys((*SUMMARY_KEYS, *_DDT_KEYS), math.nan)
        if outcome.likelihood is not None:
            row |= joint_h0([outcome.likelihood], omega_m, h0_prior).summary()
            row |= dict(zip(_DDT_KEYS, ddt_quantiles(outcome.likelihood), strict=True))
        if outcome.mean is not None and outcome.std is not None:
            for name, mean, std in zip(PARAMETERS, outcome.mean, outcome.std, strict=True):
                row[name], row[f"{name}_std"] = mean, std
        if outcome.modelled_sigma_v is not None:
            row["sigma_v_model"], row["sigma_v_model_std"] = outcome.modelled_sigma_v[:, 0]
        rows.append(row | outcome.details)
    return pd.DataFrame(rows).assign(
        method=[outcome.method for outcome in outcomes],
        notes=["; ".join(outcome.notes) for outcome in outcomes],
    )


def versions() -> dict[str, str]:
    """The versions of the software that a result depends on."""
    libraries = ("numpy", "scipy", "numba", "torch", "astropy")
    return {"lensh0": __version__, **{name: version(name) for name in libraries}}


def read_summary(out: Path) -> dict[str, Any]:
    """The summary.json in a folder of results."""
    path = Path(out) / "summary.json"
    try:
        summary = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a readable summary: {error}") from error
    check_version(path, "summary", summary.get("format_version"), FORMAT_VERSION)
    return summary


@contextmanager
def sole_writer(out: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system frees the lock if this process is killed."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file, not a folder")
    (out / CACHE).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(out / CACHE / ".lock").acquire(timeout=0)
    except Timeout as error:
        message = "another run is writing to this folder; wait for it, or choose another --out"
        raise InputError(f"{out}: {message}") from error
    with lock:
        yield


def claim(out: Path, table: Path, digest: str, overwrite: bool) -> bool:
    """Whether `out` already holds the complete results of the run with this `digest`.

    Raises InputError if writing would replace the input `table` or, without `overwrite`, the
    results of another run.
    """
    present = [name for name in _OUTPUTS if (out / name).exists()]
    if any(table.resolve().is_relative_to((out / name).resolve()) for name in present):
        raise InputError(f"{table}: the results would replace this input; choose another --out")
    if overwrite or not present:
        return False
    if "summary.json" not in present and (out / CACHE / "unfinished").exists():
        return False
    earlier = read_summary(out) if "summary.json" in present else {}
    if earlier.get("digest") == digest:
        return {"lenses.csv", "report.html"} <= set(present)
    if earlier and earlier.get("n_failed") == earlier.get("n_lenses"):
        return False
    raise InputError(
        f"{out}: holds {present[0]} from other inputs or settings; choose another --out, "
        "or pass --overwrite"
    )


def _csv(table: pd.DataFrame) -> str:
    text = {key: table[key].map(spreadsheet_safe) for key in _TEXT if key in table}
    return table.assign(**text, format_version=FORMAT_VERSION).to_csv(index=False)


def _json(content: dict[str, Any]) -> str:
    return (
        json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, allow_nan=False) + "\n"
    )


def _write_models(out: Path, outcomes: Sequence[Outcome], seed: int) -> None:
    """Each lens's D_dt samples, the table of those that are ok, and the lens models."""
    chains, models = [], {}
    for outcome in outcomes:
        if outcome.mean is None or outcome.status == "failed":
            continue
        model = outcome.export or lenstronomy_kwargs(outcome.mean)
        models[outcome.name] = {"status": outcome.status, **model}
        if (likelihood := outcome.likelihood) is None:
            continue
        path = f"ddt/{file_stem(outcome.name)}.csv"
        samples = likelihood.sample(_SAMPLES, lens_rng(outcome.name, seed))
        lines = f",1,{FORMAT_VERSION}\n".join(map("{:.6g}".format, samples.tolist()))
        write_text(out / path, f"ddt,weight,format_version\n{lines},1,{FORMAT_VERSION}\n")
        if outcome.used:
            chains.append((outcome.name, path, likelihood.z_lens, likelihood.z_source))
    if models:
        write_text(out / "models.json", _json({"lenses": models}))
    if (out / "ddt").exists():
        write_text(
            out / "chains.csv",
            _csv(pd.DataFrame(chains, columns=["name", "samples", "z_lens", "z_source"])),
        )


def _write_hierarc(out: Path, results: Results, seed: int) -> None:
    """The lenses of the population, under each family of mass."""
    radius = "anisotropy_radius" in results.summary["settings"]["population"]
    families = {
        family: [
            hierarc_arguments(
                lens.name, own, "radius" if radius else "constant", lens_rng(lens.name, seed)
            )
            for lens in results.outcomes
            if (own := lens.constraints.get(family))
            and (lens.used or lens.modelled_sigma_v is not None)
        ]
        for family in results.summary["families"]
    }
    write_text(out / "hierarc.json", json.dumps({"format_version": FORMAT_VERSION, **families}))


def write_template(out: Path, image: Path, outcome: Outcome) -> None:
    """Write a catalogue of one image for the user to complete, unless the folder has one."""
    row: dict[str, Any] = {"name": outcome.name, "z_lens": "", "z_source": ""}
    row["image"] = os.path.relpath(image.parent.resolve() / image.name, out.resolve())
    found = [] if outcome.positions is None else outcome.positions.round(3).tolist()
    for label, (x, y) in zip(LABELS, found or [("", "")] * 4, strict=False):
        row[f"x_{label}"], row[f"y_{label}"] = x, y
    for label in LABELS[1 : len(found) or 4]:
        row[f"dt_{label}"] = row[f"dt_err_{label}"] = ""
    if not (out / "catalogue.csv").exists():
        write_text(out / "catalogue.csv", _csv(pd.DataFrame([row])))


def write_results(out: Path, results: Results, seed: int) -> None:
    """Write every file, with summary.json last: a folder that has one is complete."""
    unfinished = out / CACHE / "unfinished"
    write_text(unfinished, "")
    for name in _OUTPUTS:
        if (out / name).is_dir():
            shutil.rmtree(out / name)
        (out / name).unlink(missing_ok=True)
    write_text(out / "lenses.csv", _csv(results.lenses))
    _write_models(out, results.outcomes, seed)
    if results.population is not None:
        write_text(out / "population.csv", _csv(results.population))
    if results.summary["n_dispersions"]:
        _write_hierarc(out, results, seed)
    h0, density = (
        (results.joint.h0, results.joint.density) if results.joint else (np.empty(0), None)
    )
    if results.population is not None:  # a histogram of samples
        density = ndimage.gaussian_filter1d(density, 1)
    write_report(
        out / "report.html",
        results.summary,
        results.lenses,
        h0,
        density,
        results.outcomes,
        results.population,
    )
    write_text(out / "summary.json", _json(results.summary))
    unfinished.unlink()
