"""The content of a simulated catalogue. All the code that shapes it is here or imported here."""

from pathlib import Path

import pandas as pd

from helpers.simulation.datasets import Simulation, observe
from helpers.simulation.prior import draw_lenses
from helpers.simulation.render import render
from lensh0.mocks.dispersions import with_galaxies
from lensh0.mocks.drizzle import observe_drizzled
from lensh0.mocks.galaxies import Galaxies, render_composites
from lensh0.mocks.observations import as_observations, write_observation


def draw_truth(
    n: int, seed: int, simulation: Simulation, galaxies: Galaxies | None
) -> pd.DataFrame:
    """The true parameters of n lenses, one row each."""
    lenses = draw_lenses(simulation.prior, n, seed)
    return with_galaxies(lenses, galaxies, simulation.prior) if galaxies else lenses


def write_images(lenses: pd.DataFrame, simulation: Simulation, out: Path, drizzled: bool) -> list:
    """Render rows of `draw_truth` into FITS files under `out`, and return their catalogue rows."""
    instrument, psfs = simulation.instrument, None
    if drizzled:
        sample, psfs = observe_drizzled(lenses, instrument)
    else:
        draw = render_composites if "r_s" in lenses else render
        sample = observe(lenses, draw(lenses, instrument), instrument)
    shared = None if drizzled or instrument.varied else "psf.fits"
    observations = as_observations(sample, simulation, psfs)
    return [write_observation(observation, out, shared) for observation in observations]


def with_dispersions(rows: list[dict], lenses: pd.DataFrame, galaxies: Galaxies | None) -> list:
    """The catalogue rows with the measured velocity dispersions (km/s), if there are any."""
    if not (galaxies and galaxies.dispersion_error):
        return rows
    aperture = dict.fromkeys(("aperture_x", "aperture_y"), galaxies.aperture)
    measured = lenses[["sigma_v_measured", "sigma_v_err"]].round(2).to_numpy()
    return [
        row | {"sigma_v": value, "sigma_v_err": error, **aperture, "seeing": galaxies.seeing}
        for row, (value, error) in zip(rows, measured, strict=True)
    ]
