"""The content of a simulated catalogue. All the code that shapes it is here or imported here."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from helpers.files import write_text
from helpers.simulation.datasets import Simulation, observe
from helpers.simulation.prior import LABELS, draw_lenses
from helpers.simulation.render import render
from lensh0.mocks.deep import Part, deep_mock
from lensh0.mocks.dispersions import with_galaxies
from lensh0.mocks.drizzle import observe_drizzled
from lensh0.mocks.galaxies import Galaxies, render_composites
from lensh0.mocks.light_curves import Monitoring, simulate_light_curves
from lensh0.mocks.observations import H0, as_observations, write_observation
from lensh0.run.csv_files import csv_text


class Rows(NamedTuple):
    """Some lenses' rows of catalogue.csv and of truth.csv."""

    catalogue: pd.DataFrame
    truth: pd.DataFrame


def draw_truth(
    n: int, seed: int, simulation: Simulation, galaxies: Galaxies | None
) -> pd.DataFrame:
    """The true parameters of n lenses, one row each."""
    lenses = draw_lenses(simulation.prior, n, seed)
    return with_galaxies(lenses, galaxies, simulation.prior) if galaxies else lenses


def _write_images(
    out: Path, lenses: pd.DataFrame, simulation: Simulation, drizzled: bool
) -> pd.DataFrame:
    """Write the lenses' FITS files under `out`, and return their rows of the catalogue."""
    instrument = simulation.instrument
    if drizzled:
        sample, psfs = observe_drizzled(lenses, instrument)
    else:
        draw = render_composites if "r_s" in lenses else render
        sample = observe(lenses, draw(lenses, instrument), instrument)
        psfs = None
    shared_psf = None if drizzled or instrument.varied else "psf.fits"
    observations = as_observations(sample, simulation, psfs)
    return pd.DataFrame(write_observation(lens, out, shared_psf) for lens in observations)


def _write_light_curves(out: Path, lens: Mapping[Any, Any], monitoring: Monitoring) -> str:
    """Write the light curves of one row of the truth, and return their path within `out`."""
    labels = LABELS[: int(lens["n_images"])]
    delays = [lens[f"dt_{label}"] for label in labels[1:]]
    arrival = (1 - lens["kappa_ext"]) * np.array([0, *delays])
    gains = np.abs([lens[f"mu_{label}"] * lens[f"microlensing_{label}"] for label in labels])
    magnitudes = lens["mag_quasar"] - 2.5 * np.log10(gains)
    rng = np.random.default_rng([int(lens["seed"]), 12])
    curves = simulate_light_curves(arrival, magnitudes, rng, monitoring)
    name = f"curves/{lens['name']}.csv"
    write_text(out / name, csv_text(curves.table(), "%.9g"))
    return name


def write_lenses(
    out: Path,
    lenses: pd.DataFrame,
    simulation: Simulation,
    drizzled: bool,
    galaxies: Galaxies | None,
    monitoring: Monitoring | None,
) -> Rows:
    """Observe some rows of `draw_truth`, and write their files under `out`.

    With `monitoring`, the catalogue names light curves and has no delays.
    """
    catalogue = _write_images(out, lenses, simulation, drizzled)
    truth = pd.concat([catalogue["name"], lenses.reset_index(drop=True)], axis=1)
    if monitoring:
        catalogue = catalogue.drop(columns=catalogue.filter(regex="^dt_").columns)
        catalogue["light_curves"] = [
            _write_light_curves(out, lens, monitoring) for lens in truth.to_dict("records")
        ]
    if galaxies and galaxies.dispersion_error:
        catalogue = catalogue.assign(
            sigma_v=truth["sigma_v_measured"].round(2),
            sigma_v_err=truth["sigma_v_err"].round(2),
            aperture_x=galaxies.aperture,
            aperture_y=galaxies.aperture,
            seeing=galaxies.seeing,
        )
    return Rows(catalogue, truth)


def write_deep_lens(out: Path, seed: int, number: int, parts: Collection[Part] | None) -> Rows:
    """Write the FITS files of one deep quad under `out`."""
    observation, truth = deep_mock(seed, number, parts)
    row = write_observation(observation, out, None)
    return Rows(pd.DataFrame([row]), pd.DataFrame([{"name": row["name"], "h0": H0} | truth]))
