"""Whole runs from files to files: what the command line and the notebooks call."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from helpers.bnn.network import Network
from helpers.files import InputError
from helpers.h0.joint import H0_PRIOR
from helpers.h0.likelihood import Form
from lensh0.analysis.batch import Analysis, analyse
from lensh0.analysis.joint import joint_results
from lensh0.analysis.published import family_weights, published_outcomes
from lensh0.analysis.weighting import with_mixed_distance
from lensh0.cosmology.lenses import POWER_LAW_FAMILY, Mass
from lensh0.cosmology.population import UNKNOWN_SHAPE, Population
from lensh0.delays.batch import check_settings
from lensh0.delays.measure import MAX_DELAY
from lensh0.fit.discover.listed import model_of, with_catalogue
from lensh0.fit.priors import BROAD
from lensh0.inputs.catalogue import LONE_COLUMNS, read_lenses
from lensh0.inputs.entry import Entry, file_digest
from lensh0.inputs.fitsfiles import is_image
from lensh0.inputs.inspection import Inspection, inspect_lenses, repeated_lenses
from lensh0.inputs.published import ChainEntry, read_chain_table
from lensh0.network.loading import DEFAULT, load_network, slope_prior
from lensh0.outputs.folder import claim, sole_writer
from lensh0.outputs.manifest import CACHE, FOLDERS, NETWORK_FOLDERS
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


def _idle_dispersions(entries: Sequence[Entry | ChainEntry], used: bool) -> list[str]:
    """A warning if some lenses have dispersions that the run does not use."""
    n = sum(bool(entry.dispersions or entry.kinematics_error) for entry in entries)
    return [
        f"the dispersions of {n} lenses are not used, so nothing tests the assumed mass sheet; "
        "give a --population that frees mass_sheet"
    ] * (n > 0 and not used)


def _described(population: Population | None) -> dict[str, Any] | None:
    return population.model_dump(mode="json", exclude_none=True) if population else None


def _population(
    given: Population | str | os.PathLike | None,
) -> tuple[Population | None, list[Path]]:
    """The priors, and the file that they were read from, if any."""
    if isinstance(given, str | os.PathLike):
        return Population.from_yaml(Path(given)), [Path(given)]
    return given, []


def _with_shapes(population: Population | None, mass: str) -> Population | None:
    """Stars in a halo are flattened, so their dispersions need a prior on `shape_slope`."""
    if population and population.uses_dispersions and mass != POWER_LAW_FAMILY:
        return population.replace(shape_slope=population.shape_slope or UNKNOWN_SHAPE)
    return population


def _lenses(catalogue: Path, cells: dict[str, Any]) -> list[Entry]:
    for name in cells.keys() - set(LONE_COLUMNS):
        raise TypeError(f"unexpected keyword argument {name!r}")
    return read_lenses(catalogue, cells)


def infer(
    catalogue: str | os.PathLike,
    out: str | os.PathLike,
    *,
    method: Literal["bnn", "fit", "auto"] | None = None,
    network: str | os.PathLike = DEFAULT,
    multipoles: bool = True,
    mass: Mass | None = None,
    omega_m: float = 0.3,
    h0_prior: Sequence[float] = H0_PRIOR,
    population: Population | str | os.PathLike | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    isolate: bool = False,
    blind: bool = False,
    max_delay: float = MAX_DELAY,
    **cells: str | float | os.PathLike | None,
) -> Results:
    """Measure H0 from a catalogue of lenses. The same call resumes an interrupted run.

    Args:
        catalogue: the path of a table of lenses. Or that of one FITS image, and then `out` gains a
            catalogue.csv to complete.
        out: the folder for the results and the cache.
        method: "bnn" for the network, "fit" for the pixel fit, or "auto" to fit only the lenses
            that the network flags. The default is "fit" for an image, and else "bnn".
        network: a shipped network's name, or a file. One of the paper's kind, other than
            "general", brings its own prior to the fit.
        multipoles: False makes the fit take the lenses for perfect ellipsoids.
        mass: the fit's family of mass, "power-law", "composite" or "both". The default is "both"
            where dispersions are used, and else "power-law".
        omega_m: the matter density of a flat universe.
        h0_prior: the limits of the flat prior on H0, km/s/Mpc.
        population: priors on the population, or their YAML file. With them the mean and scatter of
            gamma are inferred too, and if they free the mass sheet, dispersions are used.
        seed: with a lens's name, it fixes every random number.
        workers: local processes, by default one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        overwrite: whether to replace the results of other inputs or settings in `out`.
        isolate: whether even one worker is a separate process, so that a crash fails only its lens.
        blind: whether to give only ratios in place of H0, distances and the mass sheet. The same
            call without it then gives the answer from the cache.
        max_delay: days; light curves are searched for delays up to this.
        cells: for one image, its noise, psf and mask (paths), exposure_time (s), pixel_scale
            (arcsec) and zero_point (AB mag).

    Returns:
        The joint H0 and every lens's result, as they are written to `out`.

    Raises:
        InputError: for bad input that is not one lens's alone.
    """
    catalogue, out = Path(catalogue), Path(out)
    population, inputs = _population(population)
    bare = is_image(catalogue)
    method = method or ("fit" if bare else "bnn")
    options: dict[str, Any] = {"method": method, "network": os.fspath(network), "seed": seed}
    options["multipoles"] = multipoles
    trained = load_network(options["network"])
    own_prior = isinstance(trained, Network) and (network != "general" or method == "auto")
    options["prior"] = "network" if own_prior else "broad"
    cosmology, entries = _cosmology(omega_m, h0_prior), _lenses(catalogue, cells)
    if any(entry.light_curves for entry in entries):
        check_settings(max_delay, seed)
        options["max_delay"] = float(max_delay)
    kinematics = bool(population and population.uses_dispersions)
    both = kinematics and method == "fit" and any(entry.dispersions for entry in entries)
    options["mass"] = mass or ("both" if both else POWER_LAW_FAMILY)
    if method != "fit" and options["mass"] != POWER_LAW_FAMILY:
        raise InputError(f"the network knows only power laws; --mass {mass} needs --method fit")
    population = _with_shapes(population, options["mass"])
    settings = options | cosmology | {"population": _described(population)}
    analysis = Analysis.checked(options | {"kinematics": kinematics}, "infer")
    interim = BROAD.gamma if method == "fit" and not own_prior else slope_prior(trained)
    if method == "auto" and population and not own_prior and interim != BROAD.gamma:
        raise InputError(
            f"{network}: its prior on gamma is not the fit's, so one population cannot reweight "
            "both; use --method bnn or fit"
        )
    fingerprints = [entry.fingerprint() for entry in entries]
    digest = _digest(settings, analysis.digest(), fingerprints)
    inputs += [catalogue, *(path for entry in entries for path in entry.files)]
    with sole_writer(out):
        claim(out, inputs, digest, overwrite, NETWORK_FOLDERS if method == "bnn" else FOLDERS)
        outcomes = analyse(
            entries, analysis, out / CACHE, workers, scheduler, fingerprints, isolate
        )
        doubts, warnings = repeated_lenses(entries)
        outcomes = [lens.doubted(doubts.get(i, "")) for i, lens in enumerate(outcomes)]
        settings = {"catalogue": str(catalogue), **settings}
        unused, warnings = entries[0].unused, warnings + _idle_dispersions(entries, kinematics)
        results = joint_results(
            outcomes, settings, digest, warnings, unused, interim, population, blind
        )
        if bare:
            write_template(out, {"image": catalogue, **cells}, outcomes[0])
        return write_results(out, results, seed, inputs)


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
    h0_prior: Sequence[float] = H0_PRIOR,
    population: Population | str | os.PathLike | None = None,
    seed: int = 0,
    overwrite: bool = False,
    blind: bool = False,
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
        population: priors on the population, or their YAML file. Dispersions are used if they free
            the mass sheet.
        seed: of the population's chain.
        overwrite: whether to replace the results of other inputs or settings in `out`.
        blind: as in `infer`.

    Returns:
        The joint H0 and every lens's result, as they are written to `out`.
    """
    table, out = Path(table), Path(out)
    population, inputs = _population(population)
    if form not in ("kde", "lognormal", "normal"):
        raise InputError(f"form must be kde, lognormal or normal, not {form!r}")
    settings = {"form": form, **_cosmology(omega_m, h0_prior)}
    entries = read_chain_table(table)
    outcomes, interim = published_outcomes(entries, form, population)
    for key in ("gamma_mean", "gamma_scatter") if population and not interim else ():
        if getattr(population, key) != getattr(Population(), key):
            failed = [lens.reason for lens in outcomes if lens.status == "failed"]
            cause = f"combine cannot reweight published models; leave out {key}"
            raise InputError(failed[0] if len(failed) == len(outcomes) else cause)
    weights = family_weights(entries, outcomes)
    settings["mass"] = "both" if len(weights) > 1 else next(iter(weights))
    population = _with_shapes(population, settings["mass"])
    settings |= {"population": _described(population), "seed": seed}
    settings |= {"family_weights": weights} if len(weights) > 1 else {}
    mixed = [with_mixed_distance(lens, weights) for lens in outcomes]
    contents = lens_table(mixed, omega_m, settings["h0_prior"]).to_csv()
    inputs += [table, *(path for entry in entries for path in entry.files)]
    stars = [(x.dispersions, x.theta_E, x.gamma, x.r_eff, x.kappa) for x in entries if population]
    whole = [file_digest(x.likelihood) for x in entries if population and x.likelihood]
    errors = [x.redshift_errors for x in entries if any(x.redshift_errors)]
    digest = _digest(settings, contents, [*stars, *whole, *errors])
    warnings = _idle_dispersions(entries, bool(population and population.uses_dispersions))
    with sole_writer(out):
        claim(out, inputs, digest, overwrite, folders=())
        settings = {"table": str(table), **settings}
        results = joint_results(
            outcomes, settings, digest, warnings, entries[0].unused, interim, population, blind
        )
        return write_results(out, results, seed, inputs)
