"""Light curves for a simulated catalogue, in place of its delays."""

from pathlib import Path

import numpy as np
import pandas as pd

from helpers.files import write_text
from helpers.simulation.datasets import Simulation
from helpers.simulation.prior import LABELS
from lensh0.mocks.catalogue_rows import write_images
from lensh0.mocks.light_curves import Monitoring, simulate_light_curves
from lensh0.mocks.observations import FORMAT_VERSION


def write_lenses(
    lenses: pd.DataFrame,
    simulation: Simulation,
    out: Path,
    drizzled: bool,
    monitoring: Monitoring | None,
) -> list:
    """As `write_images`. With `monitoring`, each row names light curves and has no delays."""
    rows = write_images(lenses, simulation, out, drizzled)
    for i, lens in enumerate(lenses.to_dict("records") if monitoring else ()):
        labels = LABELS[: int(lens["n_images"])]
        arrival = (1 - lens["kappa_ext"]) * np.array([0, *(lens[f"dt_{x}"] for x in labels[1:])])
        gains = np.abs([lens[f"mu_{x}"] * lens[f"microlensing_{x}"] for x in labels])
        magnitudes = lens["mag_quasar"] - 2.5 * np.log10(gains)
        rng = np.random.default_rng([int(lens["seed"]), 12])
        table = simulate_light_curves(arrival, magnitudes, rng, monitoring).table()
        path = f"curves/{rows[i]['name']}.csv"
        text = table.assign(format_version=FORMAT_VERSION).to_csv(index=False, float_format="%.9g")
        write_text(out / path, text)
        rows[i] = {key: x for key, x in rows[i].items() if not key.startswith("dt_")}
        rows[i]["light_curves"] = path
    return rows
