"""`combine`: from a table of published distances and dispersions to H0."""

import os
from collections.abc import Sequence
from pathlib import Path

from helpers.files import InputError, digest
from helpers.h0.likelihood import Form
from lensh0.analysis.by_published import family_weights, published_outcomes
from lensh0.analysis.joint_result import joint_results
from lensh0.analysis.outcome import Outcome
from lensh0.cosmology.consistency import WIDE_H0_PRIOR
from lensh0.cosmology.defaults import wants_dispersions
from lensh0.cosmology.population import SLOPE_KEYS, Population
from lensh0.inputs.tables.published import read_chain_table
from lensh0.outputs import blind_folder
from lensh0.outputs.blinding import without_numbers
from lensh0.outputs.result_files import COMBINE, write_results
from lensh0.outputs.results import Results
from lensh0.pipeline.joint_step import (
    Priors,
    joint_settings,
    population_files,
    read_population,
    results_of,
)
from lensh0.run.folder import results_folder


def _refuse_slopes(population: Population, outcomes: Sequence[Outcome]) -> None:
    """Raise InputError if priors on gamma are given for lenses that cannot be reweighted."""
    for key in SLOPE_KEYS:
        if getattr(population, key) != getattr(Population(), key):
            failed = [lens.reason for lens in outcomes if lens.status == "failed"]
            cause = f"combine cannot reweight published models; leave out {key}"
            raise InputError(failed[0] if len(failed) == len(outcomes) else cause)


def combine(
    table: str | os.PathLike,
    out: str | os.PathLike,
    *,
    form: Form = "kde",
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = WIDE_H0_PRIOR,
    population: Priors = None,
    scatter: bool = True,
    seed: int = 0,
    overwrite: bool = False,
    blind: bool = False,
    unblind: bool = False,
) -> Results:
    """Measure H0 from a table of published distances and dispersions.

    Published lenses are taken for power laws. The chains.csv of `infer` brings that run's families
    of mass, dispersions and slopes, so that the same priors give the same H0.

    Args:
        table: its path. Chains of D_dt must be in Mpc, and drawn under a flat prior.
        out: the folder for the results.
        form: what is fitted to a lens's samples: "kde", "lognormal" or "normal".
        omega_m: the matter density of a flat universe.
        h0_prior: the limits of the flat prior on H0, km/s/Mpc.
        population: as in `infer`.
        scatter: as in `infer`.
        seed: of the population's chain.
        overwrite: whether to replace the results of other inputs or settings in `out`.
        blind: as in `infer`.
        unblind: as in `infer`.

    Returns:
        The joint H0 and every lens's result, as they are written to `out`.
    """
    table, out = Path(table), Path(out)
    priors = read_population(population)
    if form not in ("kde", "lognormal", "normal"):
        raise InputError(f"form must be kde, lognormal or normal, not {form!r}")
    settings = {"form": form, "seed": seed, **joint_settings(omega_m, h0_prior, priors, scatter)}
    blind = blind_folder.is_blind(out, blind, unblind)
    try:
        entries = read_chain_table(table)
        outcomes, gamma_prior = published_outcomes(entries, form, wants_dispersions(priors))
        if priors and not gamma_prior:
            _refuse_slopes(priors, outcomes)
    except InputError as error:
        if blind:
            raise InputError(without_numbers(str(error))) from None
        raise
    weights = family_weights(entries, outcomes)
    if len(weights) > 1:
        settings |= {"mass": "both", "family_weights": weights}
    else:
        (settings["mass"],) = weights

    run = digest(settings, outcomes)
    inputs = [table, *population_files(population)]
    inputs += [path for entry in entries for path in entry.files]
    with results_folder(out, COMBINE, run, inputs, overwrite) as folder:
        blind_folder.mark(out, blind)
        settings = {"table": str(table), **settings}
        unused = entries[0].unused
        joint = joint_results(outcomes, settings, [], unused, gamma_prior, priors, blind)
        return write_results(folder, results_of(joint, blind), seed)
