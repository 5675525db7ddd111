"""`infer` and `check`: from a catalogue of lenses to H0, or to a list of its problems."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from helpers.distribution import Distribution
from helpers.files import InputError, digest
from lensh0.analysis.batch import SURVEY_NETWORK, Analysis, analyse
from lensh0.analysis.joint_result import joint_results
from lensh0.analysis.repeats import counted_once
from lensh0.cosmology.consistency import WIDE_H0_PRIOR
from lensh0.cosmology.defaults import wants_dispersions
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, Mass
from lensh0.cosmology.population import Population
from lensh0.delays.batch import check_settings
from lensh0.delays.result import MAX_DELAY
from lensh0.fit.priors import BROAD
from lensh0.inputs.catalogue import LONE_COLUMNS, read_lenses
from lensh0.inputs.entry import Entry
from lensh0.inputs.images.fitsfiles import is_image
from lensh0.inputs.inspection import Inspection, inspect_lenses, repeated_lenses
from lensh0.outputs import blind_folder
from lensh0.outputs.result_files import INFER, write_results, write_template
from lensh0.outputs.results import Results
from lensh0.pipeline.edited_models import with_edited_models
from lensh0.pipeline.joint_step import (
    Priors,
    joint_settings,
    population_files,
    read_population,
    results_of,
)
from lensh0.run.folder import results_folder


def _lenses(catalogue: Path, cells: dict[str, Any]) -> list[Entry]:
    for name in cells.keys() - set(LONE_COLUMNS):
        raise TypeError(f"unexpected keyword argument {name!r}")
    return read_lenses(catalogue, cells)


def _priors_of(
    network: str, method: str, population: Population | None
) -> tuple[Literal["broad", "network"], Distribution]:
    """Which prior the fit takes, and the prior on gamma under which the lenses are analysed."""
    if method == "fit" and network == SURVEY_NETWORK:
        return "broad", BROAD.gamma
    from lensh0.network.loading import is_papers_kind, load_network, slope_prior  # with torch

    trained = load_network(network)
    slopes = slope_prior(trained)
    if is_papers_kind(trained) and (network != "general" or method == "auto"):
        return "network", slopes
    if method == "auto" and population and population.has_slopes and slopes != BROAD.gamma:
        raise InputError(
            f"{network}: its prior on gamma is not the fit's, so one population cannot reweight "
            "both; use --method bnn or fit"
        )
    return "broad", BROAD.gamma if method == "fit" else slopes


def _uses_dispersions(entries: Sequence[Entry], population: Population | None) -> bool:
    """Whether the mass sheet is free: by the user's priors, or since there are dispersions."""
    if population and population.uses_dispersions:
        return True
    given = any(entry.dispersions or entry.kinematics_error for entry in entries)
    return given and wants_dispersions(population)


def _family(mass: Mass | None, method: str, with_dispersions: bool) -> Mass:
    if method == "fit":
        return mass or ("both" if with_dispersions else "power-law")
    if mass not in (None, POWER_LAW_FAMILY):
        raise InputError(f"the network knows only power laws; --mass {mass} needs --method fit")
    return "power-law"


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
    population: Priors = None,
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
        seed: it fixes every random number.
        workers: local processes, by default one for each core. 1 means this process itself.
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
    priors = read_population(population, hierarchical)
    cosmology = joint_settings(omega_m, h0_prior, priors, scatter)
    is_one_image = is_image(catalogue)
    method = method or ("bnn" if network and not is_one_image else "fit")
    network = os.fspath(network or SURVEY_NETWORK)
    fit_prior, gamma_prior = _priors_of(network, method, priors)
    entries = _lenses(catalogue, cells)
    kinematics = _uses_dispersions(entries, priors)
    options: dict[str, Any] = {
        "method": method,
        "network": network,
        "seed": seed,
        "multipoles": multipoles,
        "prior": fit_prior,
        "mass": _family(mass, method, kinematics and any(entry.dispersions for entry in entries)),
    }
    if any(entry.light_curves for entry in entries):
        check_settings(max_delay, seed)
        options["max_delay"] = float(max_delay)
    analysis = Analysis.checked(options | {"kinematics": kinematics}, "infer")

    # An edited model file leaves the run's digest alone, so that it needs no --overwrite.
    listed = [entry.fingerprint() for entry in entries]
    run = digest(options, cosmology, analysis.digest(), listed)
    lenses, notices = with_edited_models(entries, out)
    fingerprints = [
        known if lens is entry else lens.fingerprint()
        for lens, entry, known in zip(lenses, entries, listed, strict=True)
    ]
    inputs = [catalogue, *population_files(population)]
    inputs += [path for lens in lenses for path in lens.files]
    with results_folder(out, INFER, run, inputs, overwrite) as folder:
        folder.notices += notices
        blind = blind_folder.is_blind(out, blind, unblind)
        blind_folder.mark(out, blind)
        outcomes = analyse(
            lenses, analysis, folder.cache, workers, scheduler, fingerprints, isolate
        )
        repeats, warnings = repeated_lenses(lenses)
        outcomes = counted_once(outcomes, repeats)
        settings = {"catalogue": str(catalogue), **options, **cosmology}
        unused = entries[0].unused
        joint = joint_results(outcomes, settings, warnings, unused, gamma_prior, priors, blind)
        if is_one_image:
            write_template(out, {"image": catalogue, **cells}, outcomes[0])
        return write_results(folder, results_of(joint, blind), seed)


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
    from lensh0.fit.select.listed import model_of, with_catalogue  # with torch

    return inspect_lenses(_lenses(Path(catalogue), cells), lambda x: with_catalogue(model_of(x), x))
