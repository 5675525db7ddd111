"""Whole runs from files to files: what the command line and the notebooks call."""

import hashlib
import json
import os
import re
from collections import Counter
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
from lensh0.cosmology.consistency import absurd_distance, disagreement
from lensh0.cosmology.population import Population, fit_population, slope_sensitivity
from lensh0.fit.priors import BROAD
from lensh0.inputs.catalogue import read_lenses
from lensh0.inputs.chains import ChainEntry, read_chain, read_chain_table, with_convergence
from lensh0.inputs.columns import column_key
from lensh0.inputs.fitsfiles import is_image
from lensh0.inputs.inspection import Inspection, inspect_lenses, repeated_lenses
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.results import (
    CACHE,
    Results,
    claim,
    lens_table,
    sole_writer,
    versions,
    write_results,
    write_template,
)

_SLOPE_SHIFT = 0.05  # a plausible offset of a real population's mean gamma from the prior's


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
    warnings: Sequence[str],
    unused: Sequence[str],
    interim: Distribution | None = None,
    population: Population | None = None,
) -> Results:
    """Combine the lenses that are ok. `interim` is the prior on gamma of their analysis.

    `warnings` are those of the input, and `unused` lists its columns that were not read.
    """
    cosmology = {key: settings[key] for key in ("omega_m", "h0_prior")}
    outcomes = [
        lens.doubted(absurd_distance(lens.likelihood, "table" in settings, **cosmology))
        if lens.likelihood
        else lens
        for lens in outcomes
    ]
    lenses, used = lens_table(outcomes, **cosmology), [lens.used for lens in outcomes]
    likelihoods = [lens.likelihood for lens in outcomes if lens.used and lens.likelihood]
    summary: dict[str, Any] = dict.fromkeys(SUMMARY_KEYS)
    counts = Counter(lens.status for lens in outcomes)
    summary |= {"n_lenses": len(outcomes) - counts["band"], "n_used": counts["ok"]}
    summary |= {f"n_{status}": counts[status] for status in ("modelled", "flagged", "failed")}
    summary["n_bands"] = counts["band"]
    joint, samples, warnings = None, None, list(warnings)
    if likelihoods:
        names = [lens.name for lens in outcomes if lens.used]
        warnings += filter(None, [disagreement(likelihoods, names, settings["omega_m"])])
        joint = joint_h0(likelihoods, **cosmology)
        lenses.loc[used, "influence"] = joint.influence
        plain = joint.summary()
        if interim and population:
            rng = np.random.default_rng(settings["seed"])
            fit = fit_population(likelihoods, interim, rng, population, **cosmology)
            joint, samples, warnings = fit.h0, fit.samples, warnings + fit.warnings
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
        "unused_columns": list(unused),
        "settings": settings,
        "versions": versions(),
        "digest": digest,
    }
    return Results(summary, lenses, outcomes, joint, samples)


def infer(
    catalogue: str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: Literal["bnn", "fit"] | None = None,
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

    A FITS image may stand in for the catalogue, and then `out` gains a catalogue.csv to complete.
    The default `method` is "fit" for an image, and "bnn" for a catalogue.

    Without `multipoles`, the fit takes the lenses for perfect ellipsoids. A `network` other than
    "general" brings its own prior to the fit. With `population`, the lenses' mean and scatter of
    gamma are inferred too.

    The same call resumes an interrupted run. Raises InputError for bad input that is not one
    lens's alone.
    """
    catalogue, out = Path(catalogue), Path(out)
    bare = is_image(catalogue)
    method = method or ("fit" if bare else "bnn")
    options: dict[str, Any] = {"method": method, "network": os.fspath(network), "seed": seed}
    options["multipoles"] = multipoles
    options["prior"] = "broad" if options["network"] == "general" else "network"
    settings = options | _cosmology(omega_m, h0_prior)
    settings["population"] = population and population.model_dump(mode="json", exclude_none=True)
    analysis, entries = Analysis.checked(options, "infer"), read_lenses(catalogue)
    prior = load_network(analysis.network).config.prior
    interim = (BROAD if (analysis.method, analysis.prior) == ("fit", "broad") else prior).gamma
    fingerprints = [entry.fingerprint() for entry in entries]
    digest = _digest(settings, analysis.digest(), fingerprints)
    with sole_writer(out):
        finished = claim(out, catalogue, digest, overwrite)
        outcomes = analyse(entries, analysis, out / CACHE, workers, scheduler, fingerprints)
        doubts, warnings = repeated_lenses(entries)
        outcomes = [lens.doubted(doubts.get(i, "")) for i, lens in enumerate(outcomes)]
        settings = {"catalogue": str(catalogue), **settings}
        unused = entries[0].unused
        results = _results(outcomes, settings, digest, warnings, unused, interim, population)
        if bare:
            write_template(out, catalogue, outcomes[0])
        if not finished:
            write_results(out, results, seed)
    return results


def check(catalogue: str | os.PathLike) -> Inspection:
    """Read a catalogue, or one image, and all its files as `infer` would, and infer nothing.

    Raises InputError for bad input that is not one lens's alone.
    """
    return inspect_lenses(read_lenses(Path(catalogue)))


def _chain(entry: ChainEntry, form: Form, seen: dict[bytes, str]) -> Outcome:
    """One chain's likelihood. `seen` names the chains so far, by a digest of their samples."""
    try:
        if entry.error:
            raise InputError(entry.error)
        ddt, weights, unused = read_chain(entry.samples)
        first = seen.setdefault(hashlib.sha256(np.sort(ddt).tobytes()).digest(), entry.name)
        if entry.kappa:
            ddt = with_convergence(ddt, *entry.kappa)
        likelihood = from_samples(ddt, entry.z_lens, entry.z_source, weights, form)
    except ValueError as error:
        return Outcome(entry.name, "failed", f"{entry.where}: {error}")
    kappa = "{:g} ± {:g}, applied".format(*entry.kappa) if entry.kappa else "already in the samples"
    assumed = {"samples": f"{len(ddt)} in {entry.samples.name}", "κ_ext": kappa}
    notes = (f"unused columns of the samples: {', '.join(unused)}",) if unused else ()
    size = float(likelihood.effective_samples)
    return Outcome(entry.name, "ok", "", likelihood, notes=notes, assumed=assumed).doubted(
        f"only {size:.0f} effective samples of D_dt" * (size < 50),
        f"it has the same samples as {first!r}, which would count twice" * (first != entry.name),
        *(
            f"the samples' column {label!r} is not applied; if ddt includes it, delete the column"
            for label in unused
            if not entry.kappa and re.search("kappa|kext|convergence", column_key(label))
        ),
    )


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
    entries, seen = read_chain_table(table), dict[bytes, str]()
    outcomes = [_chain(entry, form, seen) for entry in entries]
    contents = lens_table(outcomes, omega_m, settings["h0_prior"]).to_csv()
    digest = _digest(settings, contents)
    with sole_writer(out):
        finished = claim(out, table, digest, overwrite)
        results = _results(
            outcomes, {"table": str(table), **settings}, digest, (), entries[0].unused
        )
        if not finished:
            write_results(out, results, 0)
    return results
