"""Mass sheets and velocity dispersions for simulated lenses."""

import numpy as np
import pandas as pd

from helpers.simulation.prior import LABELS, Prior
from lensh0.cosmology import jeans
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.inputs.kinematics import Aperture
from lensh0.mocks.galaxies import Galaxies, as_composite, composite_of


def _true_j(lens: dict, galaxies: Galaxies) -> float:
    """The model's dispersion in the aperture, as J = (sigma_v / c)^2 D_ds / D_s."""
    tracer = jeans.Tracer.sersic(np.array([[lens["R_light"], lens["n_light"], 1]]))
    aperture = Aperture("box", galaxies.aperture, galaxies.aperture, galaxies.seeing)
    weights = jeans.jeans_weights(tracer, (aperture,), "constant", np.array([galaxies.anisotropy]))
    if galaxies.mass == "composite":
        part, values = composite_of(lens)
        terms = part.terms(values[None])
        speeds = np.sum([jeans.cored_speeds(amounts, cores) for amounts, cores, *_ in terms], 0)
    else:
        speeds = jeans.power_law_speeds(lens["theta_E"], lens["gamma"])
    return float(weights[0, 0] @ speeds[0])


def with_galaxies(lenses: pd.DataFrame, galaxies: Galaxies, prior: Prior) -> pd.DataFrame:
    """Rows of `draw_lenses` with the galaxies' mass, sheets and dispersions (km/s).

    A sheet scales the delays and the dispersion's square, and leaves the image alone.
    """
    rows = []
    for lens in lenses.to_dict("records"):
        rng = np.random.default_rng([int(lens["seed"]), 11])
        if galaxies.mass == "composite":
            lens = as_composite(lens, prior.delay_error, rng)  # type: ignore[arg-type]
        sheet = max(rng.normal(galaxies.mass_sheet, galaxies.mass_sheet_scatter), 0.1)
        for label in LABELS[1:]:
            change = (sheet - 1) * lens[f"dt_{label}"]
            lens[f"dt_{label}"] += change
            lens[f"dt_measured_{label}"] += (1 - lens["kappa_ext"]) * change
        lens["mass_sheet"] = sheet
        if galaxies.dispersion_error:
            geometry = Geometry(np.array([lens["z_lens"]]), np.array([lens["z_source"]]))
            ratio = geometry.distances(*np.array([[prior.omega_m], [-1], [0]]))[1].item()
            j = sheet * (1 - lens["kappa_ext"]) * _true_j(lens, galaxies)
            lens["sigma_v"] = jeans.C * (ratio * j) ** 0.5
            lens["sigma_v_err"] = galaxies.dispersion_error * lens["sigma_v"]
            lens["sigma_v_measured"] = rng.normal(lens["sigma_v"], lens["sigma_v_err"])
        rows.append(lens)
    return pd.DataFrame(rows, index=lenses.index)
