"""Whole runs from files to files: what the command line and the notebooks call."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from helpers.bnn.network import load_network
from helpers.distribution import Distribution
from helpers.files import InputError
from helpers.h0.joint import H0_PRIOR, SUMMARY_KEYS, joint_h0
from helpers.h0.likelihood import Form, from_samples
from lensh0.batch import Analysis, analyse
from lensh0.cosmology.population import Population, fit_population, slope_sensitivity
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.chains import ChainEntry, read_chain_table, read_samples
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.results import CACHE, Results, claim, lens_table, versions, write_results

_SLOPE_SHIFT = 0.05  # by which a real population's mean gamma may well differ from the prior's


def _cosmology(omega_m: float, h0_prior: Sequence[float]) -> dict[str, Any]:
    if not 0 < omega_m <= 1:
        raise InputError(f"omega_m must lie in (0, 1], not {omega_m}")
    if len(h0_prior) != 2 or not 0 < h0_prior[0] < h0_prior[1] <= 1000:
        raise InputError(f"the H0 prior needs 0 < low < high <= 1000 km/s/Mpc, not {h0_prior}")
    return {"omega_m": omega_m, "h0_prior": tuple(map(float, h0_prior))}


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _results(
    outcomes: list[Outcome],
    settings: dict[str, Any],
    digest: str,
    interim: Distribution | None = None,
    population: Population | None = None,
) -> Results:
    """Combine the lenses that are ok. `interim` is the prior on gamma of their analysis."""
    cosmology = {key: settings[key] for key in ("omega_m", "h0_prior")}
    lenses, used = lens_table(outcomes, **cosmology), [lens.used for lens in outcomes]
    likelihoods = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    summary: dict[str, Any] = dict.fromkeys(SUMMARY_KEYS)
    summary |= {"n_lenses": len(outcomes), "n_used": sum(used)}
    summary |= {f"n_{s}": int((lenses["status"] == s).sum()) for s in ("flagged", "failed")}
    joint, samples, warnings = None, None, []
    if likelihoods:
        joint = joint_h0(likelihoods, **cosmology)
        lenses.loc[used, "influence"] = joint.influence
        plain = joint.summary()
        if interim and population:
            rng = np.random.default_rng(settings["seed"])
            fit = fit_population(likelihoods, interim, rng, population, **cosmology)
            joint, samples, warnings = fit.h0, fit.samples, fit.warnings
            summary["without_population"] = plain
            summary["population"] = samples.agg(["mean", "std"]).to_dict()
        elif (
            interim
            and interim.std
            and not interim.log
            and all(x.slope is not None for x in likelihoods)
        ):
            shift = slope_sensitivity(likelihoods, interim, _SLOPE_SHIFT, **cosmology)
            summary["h0_shift_from_prior"] = shift
            if abs(shift) > 0.5 * plain["h0_std"]:
                warnings.append(
                    f"H0 leans on the prior of gamma: raising its mean by {_SLOPE_SHIFT} moves H0 "
                    f"by {shift:+.2f} km/s/Mpc. --hierarchical infers that mean from the lenses"
                )
        summary |= joint.summary()
        if (
            min(abs(summary["h0_median"] - edge) for edge in settings["h0_prior"])
            < 1.5 * summary["h0_std"]
        ):
            warnings.append("the H0 prior's edge cuts the posterior off; widen --h0-prior")
    summary |= {
        "warnings": warnings,
        "settings": settings,
        "versions": versions(),
        "digest": digest,
    }
    return Results(summary, lenses, outcomes, joint, samples)


def infer(
    catalogue: str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: Literal["bnn", "fit"] = "bnn",
    network: str | os.PathLike = "general",
    multipoles: bool = True,
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = H0_PRIOR,
    population: Population | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Results:
    """H0 from a catalogue of lenses, written to the folder `out`.

    Without `multipoles`, the fit takes the lenses for perfect ellipsoids. A `network` other than
    "general" brings its own prior to the fit. With `population`, the lenses' mean and scatter of
    gamma are inferred too.

    The same call resumes an interrupted run. Raises InputError for bad input that is not one
    lens's alone.
    """
    catalogue, out = Path(catalogue), Path(out)
    options: dict[str, Any] = {"method": method, "network": os.fspath(network), "seed": seed}
    options["multipoles"] = multipoles
    options["prior"] = "broad" if options["network"] == "general" else "network"
    settings = options | _cosmology(omega_m, h0_prior)
    settings["population"] = population and population.model_dump(mode="json", exclude_none=True)
    analysis, entries = Analysis.checked(options, "infer"), read_catalogue(catalogue)
    interim = load_network(analysis.network).config.prior.gamma
    fingerprints = [entry.fingerprint() for entry in entries]
    digest = _digest(settings, analysis.digest(), fingerprints)
    finished = claim(out, catalogue, digest, overwrite)
    outcomes = analyse(entries, analysis, out / CACHE, workers, scheduler, fingerprints)
    results = _results(
        outcomes, {"catalogue": str(catalogue), **settings}, digest, interim, population
    )
    if not finished:
        write_results(out, results, seed)
    return results


def _chain(entry: ChainEntry, form: Form) -> Outcome:
    try:
        if entry.error:
            raise InputError(entry.error)
        ddt, weights = read_samples(entry.samples)
        likelihood = from_samples(ddt, entry.z_lens, entry.z_source, weights, form)
    except ValueError as error:
        return Outcome(entry.name, "failed", f"{entry.where}: {error}")
    if likelihood.effective_samples < 50:
        reason = f"only {likelihood.effective_samples:.0f} effective samples of D_dt"
        return Outcome(entry.name, "flagged", reason, likelihood)
    return Outcome(entry.name, "ok", "", likelihood)


def combine(
    table: str | os.PathLike,
    out: str | os.PathLike,
    *,
    form: Form = "kde",
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = H0_PRIOR,
    overwrite: bool = False,
) -> Results:
    """H0 from a table of D_dt chains, each drawn under a flat prior on D_dt, written to `out`."""
    table, out = Path(table), Path(out)
    if form not in ("kde", "lognormal", "normal"):
        raise InputError(f"form must be kde, lognormal or normal, not {form!r}")
    settings = {"form": form, **_cosmology(omega_m, h0_prior)}
    outcomes = [_chain(entry, form) for entry in read_chain_table(table)]
    contents = lens_table(outcomes, omega_m, settings["h0_prior"]).to_csv()
    digest = _digest(settings, contents)
    finished = claim(out, table, digest, overwrite)
    results = _results(outcomes, {"table": str(table), **settings}, digest)
    if not finished:
        write_results(out, results, 0)
    return results
