"""Whole runs from files to files: what the command line and the notebooks call."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from helpers.bnn.network import Network
from helpers.files import InputError
from helpers.h0.likelihood import Form
from lensh0.analysis.batch import Analysis, analyse
from lensh0.analysis.blinding import without_numbers
from lensh0.analysis.edited_models import with_edited_models
from lensh0.analysis.joint import joint_results
from lensh0.analysis.published import family_weights, published_outcomes
from lensh0.analysis.repeats import counted_once
from lensh0.analysis.weighting import with_mixed_distance
from lensh0.cosmology.consistency import WIDE_H0_PRIOR
from lensh0.cosmology.defaults import wants_dispersions, with_free_slopes
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, Mass
from lensh0.cosmology.population import SLOPE_KEYS, Population
from lensh0.delays.batch import check_settings
from lensh0.delays.measure import MAX_DELAY
from lensh0.fit.discover.listed import model_of, with_catalogue
from lensh0.fit.priors import BROAD
from lensh0.inputs.catalogue import LONE_COLUMNS, read_lenses
from lensh0.inputs.entry import Entry, file_digest
from lensh0.inputs.fitsfiles import is_image
from lensh0.inputs.inspection import Inspection, inspect_lenses, repeated_lenses
from lensh0.inputs.published import read_chain_table
from lensh0.network.loading import DEFAULT, load_network, slope_prior
from lensh0.outputs import blind_folder
from lensh0.outputs.folder import claim, sole_writer
from lensh0.outputs.manifest import CACHE, FOLDERS, NETWORK_FOLDERS
from lensh0.outputs.outcome import Outcome
from lensh0.outputs.results import Results, lens_table, write_results, write_template


def _cosmology(omega_m: float, h0_prior: Sequence[float]) -> dict[str, Any]:
    if not 0 < omega_m <= 1:
        raise InputError(f"omega_m must lie in (0, 1], not {omega_m}")
    if len(h0_prior) != 2 or not 0 <= h0_prior[0] < h0_prior[1] <= 1000:
        raise InputError(f"the H0 prior needs 0 <= low < high <= 1000 km/s/Mpc, not {h0_prior}")
    low, high = map(float, h0_prior)
    return {"omega_m": omega_m, "h0_prior": (low or 1e-4 * high, high)}  # H0 = 0 has no distances


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _population(
    given: Population | str | os.PathLike | None, hierarchical: bool = False
) -> tuple[Population | None, list[Path]]:
    """The user's priors, and the file that they were read from, if any."""
    files = [Path(given)] if isinstance(given, str | os.PathLike) else []
    population = given if isinstance(given, Population | None) else Population.from_yaml(files[0])
    if hierarchical or (population and not population.named and not files):
        population = with_free_slopes(population)
    return population, files


def _priors(population: Population | None, scatter: bool) -> dict[str, Any]:
    return {"population": population and population.described, "scatter": scatter}


def _lenses(catalogue: Path, cells: dict[str, Any]) -> list[Entry]:
    for name in cells.keys() - set(LONE_COLUMNS):
        raise TypeError(f"unexpected keyword argument {name!r}")
    return read_lenses(catalogue, cells)


def infer(
    catalogue: str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: Literal["bnn", "fit", "auto"] | None = None,
    network: str | os.PathLike | None = None,
    multipoles: bool = True,
    mass: Mass | None = None,
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = WIDE_H0_PRIOR,
    population: Population | str | os.PathLike | None = None,
    hierarchical: bool = False,
    scatter: bool = True,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    isolate: bool = False,
    blind: bool = False,
    unblind: bool = False,
    max_delay: float = MAX_DELAY,
    **cells: str | float | os.PathLike | None,
) -> Results:
    """Measure H0 from a catalogue of lenses. The same call resumes an interrupted run.

    Args:
        catalogue: the path of a table of lenses. Or that of one FITS image, and then `out` gains a
            catalogue.csv to complete.
        out: the folder for the results and the cache. A model file that you have edited there
            is used.
        method: "fit" for the pixel fit, "bnn" for the network, or "auto" to fit only the lenses
            that the network flags. The default is "fit", but "bnn" for a catalogue and a `network`.
        network: a shipped network's name, or a file; by default the survey network, "telescopes".
            One of the paper's kind, other than "general", brings its own prior to the fit.
        multipoles: False makes the fit take the lenses for perfect ellipsoids.
        mass: the fit's family of mass, "power-law", "composite" or "both". The default is "both"
            where dispersions are used, and else "power-law".
        omega_m: the matter density of a flat universe.
        h0_prior: the limits of the flat prior on H0, km/s/Mpc.
        population: priors on the population, or their YAML file. They change only the keys that
            they name. Dispersions are used, with the mass sheet free, unless they fix that.
        hierarchical: whether to infer the mean and scatter of gamma too, as `Population()` does.
        scatter: False takes every lens at its word, with no further scatter and no outliers.
        seed: with a lens's name, it fixes every random number.
        workers: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace the results of other inputs or settings in `out`.
        isolate: whether even one worker is a separate process, so that a crash fails only its lens.
        blind: whether to give only ratios in place of H0, distances and the mass sheet. Later
            runs into `out` are blind too.
        unblind: whether to open a blind folder, which gives the answer from the cache.
        max_delay: days; light curves are searched for delays up to this.
        cells: for one image, its noise, psf and mask (paths), exposure_time (s), pixel_scale
            (arcsec) and zero_point (AB mag).

    Returns:
        The joint H0 and every lens's result, as they are written to `out`.

    Raises:
        InputError: for bad input that is not one lens's alone.
    """
    catalogue, out = Path(catalogue), Path(out)
    population, inputs = _population(population, hierarchical)
    bare = is_image(catalogue)
    method = method or ("bnn" if network and not bare else "fit")
    network = os.fspath(network or DEFAULT)
    options: dict[str, Any] = {"method": method, "network": network, "seed": seed}
    options["multipoles"] = multipoles
    trained = load_network(network)
    own_prior = isinstance(trained, Network) and (network != "general" or method == "auto")
    options["prior"] = "network" if own_prior else "broad"
    cosmology, entries = _cosmology(omega_m, h0_prior), _lenses(catalogue, cells)
    if any(entry.light_curves for entry in entries):
        check_settings(max_delay, seed)
        options["max_delay"] = float(max_delay)
    dispersions = any(entry.dispersions or entry.kinematics_error for entry in entries)
    free_sheet = bool(population and population.uses_dispersions)
    kinematics = free_sheet or (dispersions and wants_dispersions(population))
    both = kinematics and method == "fit" and any(entry.dispersions for entry in entries)
    options["mass"] = mass or ("both" if both else POWER_LAW_FAMILY)
    if method != "fit" and options["mass"] != POWER_LAW_FAMILY:
        raise InputError(f"the network knows only power laws; --mass {mass} needs --method fit")
    settings = options | cosmology | _priors(population, scatter)
    analysis = Analysis.checked(options | {"kinematics": kinematics}, "infer")
    interim = BROAD.gamma if method == "fit" and not own_prior else slope_prior(trained)
    reweighted = population and population.has_slopes
    if method == "auto" and reweighted and not own_prior and interim != BROAD.gamma:
        raise InputError(
            f"{network}: its prior on gamma is not the fit's, so one population cannot reweight "
            "both; use --method bnn or fit"
        )
    listed = [entry.fingerprint() for entry in entries]
    digest = _digest(settings, analysis.digest(), listed)
    with sole_writer(out):
        blind = blind_folder.is_blind(out, blind, unblind)
        lenses, notices = with_edited_models(entries, out)
        fingerprints = [
            known if lens is entry else lens.fingerprint()
            for lens, entry, known in zip(lenses, entries, listed, strict=True)
        ]
        inputs += [catalogue, *(path for lens in lenses for path in lens.files)]
        claim(out, inputs, digest, overwrite, NETWORK_FOLDERS if method == "bnn" else FOLDERS)
        blind_folder.mark(out, blind)
        outcomes = analyse(lenses, analysis, out / CACHE, workers, scheduler, fingerprints, isolate)
        repeats, warnings = repeated_lenses(lenses)
        outcomes = counted_once(outcomes, repeats)
        settings = {"catalogue": str(catalogue), **settings}
        results = joint_results(
            outcomes, settings, digest, warnings, entries[0].unused, interim, population, blind
        )
        if bare:
            write_template(out, {"image": catalogue, **cells}, outcomes[0])
        return write_results(out, replace(results, notices=tuple(notices)), seed, inputs)


def check(catalogue: str | os.PathLike, **cells: str | float | os.PathLike | None) -> Inspection:
    """Read a catalogue and all its files as `infer` would, and infer nothing.

    Args:
        catalogue: the path of a table of lenses, or of one FITS image.
        cells: for one image, as in `infer`.

    Returns:
        An object with `warnings`, `unused_columns` and `lenses`. Each lens has its `name`, what was
        `assumed`, and its `problems`.

    Raises:
        InputError: for bad input that is not one lens's alone.
    """
    return inspect_lenses(_lenses(Path(catalogue), cells), lambda x: with_catalogue(model_of(x), x))


def combine(
    table: str | os.PathLike,
    out: str | os.PathLike,
    *,
    form: Form = "kde",
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = WIDE_H0_PRIOR,
    population: Population | str | os.PathLike | None = None,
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
    population, inputs = _population(population)
    if form not in ("kde", "lognormal", "normal"):
        raise InputError(f"form must be kde, lognormal or normal, not {form!r}")
    settings = {"form": form, **_cosmology(omega_m, h0_prior)}
    blind = blind_folder.is_blind(out, blind, unblind)
    try:
        entries = read_chain_table(table)
        outcomes, interim = published_outcomes(entries, form, wants_dispersions(population))
        if population and not interim:
            _refuse_slopes(population, outcomes)
    except InputError as error:
        if blind:
            raise InputError(without_numbers(str(error))) from None
        raise
    weights = family_weights(entries, outcomes)
    settings["mass"] = "both" if len(weights) > 1 else next(iter(weights))
    settings |= _priors(population, scatter) | {"seed": seed}
    settings |= {"family_weights": weights} if len(weights) > 1 else {}
    mixed = [with_mixed_distance(lens, weights) for lens in outcomes]
    contents = lens_table(mixed, omega_m, settings["h0_prior"]).to_csv()
    inputs += [table, *(path for entry in entries for path in entry.files)]
    stars = [(x.dispersions, x.theta_E, x.gamma, x.r_eff, x.kappa) for x in entries]
    whole = [file_digest(x.likelihood) for x in entries if x.likelihood]
    errors = [(x.redshift_errors, x.shared_errors) for x in entries]
    digest = _digest(settings, contents, stars, whole, errors)
    with sole_writer(out):
        claim(out, inputs, digest, overwrite, folders=())
        if blind:
            blind_folder.refuse_open_lenses(out)
        blind_folder.mark(out, blind)
        settings = {"table": str(table), **settings}
        results = joint_results(
            outcomes, settings, digest, [], entries[0].unused, interim, population, blind
        )
        return write_results(out, results, seed, inputs)


def _refuse_slopes(population: Population, outcomes: Sequence[Outcome]) -> None:
    """Raise InputError if priors on gamma are given for lenses that cannot be reweighted."""
    for key in SLOPE_KEYS:
        if getattr(population, key) != getattr(Population(), key):
            failed = [lens.reason for lens in outcomes if lens.status == "failed"]
            cause = f"combine cannot reweight published models; leave out {key}"
            raise InputError(failed[0] if len(failed) == len(outcomes) else cause)
