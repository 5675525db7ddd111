"""The lenses' samples of D_dt, and the table of them that `combine` reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from helpers.distribution import Distribution
from helpers.files import digest
from helpers.h0.likelihood import DdtLikelihood
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.consistency import ddt_quantiles
from lensh0.cosmology.lenses import COMPOSITE, Constraints
from lensh0.cosmology.mixtures import family_likelihoods
from lensh0.cosmology.stored import StoredLens, stored_text
from lensh0.inputs.tables.published import SHARED_ERRORS
from lensh0.inputs.tables.rows import REDSHIFT_ERRORS
from lensh0.run.csv_files import FORMAT_VERSION, csv_text
from lensh0.run.folder import Folder
from lensh0.run.names import file_stem

SAMPLES = 4000  # of each family
_LEAST_WEIGHT = 1e-12  # so that an excluded family's samples can still be read and reweighted


def _lines(likelihood: DdtLikelihood, rest: str, rng: np.random.Generator) -> str:
    """A line for each sample, which ends with the cells `rest`.

    One sample is drawn from each of SAMPLES intervals of equal probability. The noise of
    independent draws would add up over many lenses, and move their joint H0.
    """
    samples = ddt_quantiles(likelihood, (rng.permutation(SAMPLES) + rng.random(SAMPLES)) / SAMPLES)
    end = f",{rest},{FORMAT_VERSION}\n"
    return end.join(map("{:.6g}".format, samples.tolist())) + end


def _samples(lens: Outcome, weights: Mapping[str, float], seed: int) -> tuple[str, float]:
    """The text of ddt/NAME.csv, and the weight of its composite samples; NaN without any."""
    assert lens.likelihood
    rng = np.random.default_rng([seed, round(1e6 * lens.likelihood.centre)])
    families = family_likelihoods(lens.constraints) if len(weights) > 1 else {}
    if not families:
        return "ddt,weight,format_version\n" + _lines(lens.likelihood, "1", rng), np.nan
    lines = (
        _lines(likelihood, f"{max(weights[family], _LEAST_WEIGHT):.8g},{family}", rng)
        for family, likelihood in families.items()
    )
    return "ddt,weight,family,format_version\n" + "".join(lines), weights[COMPOSITE]


def _columns(outcomes: Sequence[Outcome], rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Those of chains.csv that describe the lenses, without uncertainties that are all zero."""
    columns = ["name", "samples", "z_lens", "z_source"]
    if any(any(lens.redshift_errors) for lens in outcomes):
        columns += REDSHIFT_ERRORS
    return columns + [name for name in SHARED_ERRORS if any(row[name] for row in rows)]


def write_distances(
    folder: Folder,
    outcomes: Sequence[Outcome],
    weights: Mapping[str, float],
    seed: int,
    gamma_prior: Distribution | None = None,
    with_likelihoods: bool = False,
) -> None:
    """Write ddt/NAME.csv and chains.csv. `weights` are those of the run's families of mass.

    With `with_likelihoods`, each lens of the population also gets likelihoods/NAME.json, which
    records the `gamma_prior` that it was analysed under.
    """
    rows = []
    any_samples = False
    for lens in outcomes:
        if lens.mean is None or lens.status == "failed":
            continue
        stem = file_stem(lens.name)
        samples_digest = ""
        row: dict[str, Any] = {"name": lens.name}
        if lens.likelihood:
            text, row["composite_weight"] = _samples(lens, weights, seed)
            row["samples"] = f"ddt/{stem}.csv"
            folder.write(row["samples"], text)
            samples_digest = digest(text.encode())
            any_samples = True
        if not lens.used and lens.modelled_sigma_v is None:
            continue
        families = lens.constraints or dict.fromkeys(weights, Constraints(lens.likelihood))
        row["z_lens"], row["z_source"] = next(iter(families.values())).redshifts
        row |= zip(REDSHIFT_ERRORS, lens.redshift_errors, strict=True)
        row |= zip(SHARED_ERRORS, lens.shared_errors, strict=True)
        if with_likelihoods:
            row["likelihood"] = f"likelihoods/{stem}.json"
            stored = StoredLens(families, gamma_prior, samples_digest)
            folder.write(row["likelihood"], stored_text(stored))
        rows.append(row)
    if any_samples:
        columns = _columns(outcomes, rows)
        if len(weights) > 1:
            columns.append("composite_weight")
        if with_likelihoods:
            columns.append("likelihood")
        folder.write("chains.csv", csv_text(pd.DataFrame(rows, columns=columns)))
