"""The tables that the report shows of one lens. Each is a list of cells for every heading."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from helpers.lensing.solver import fermat_differences
from helpers.simulation.prior import LABELS
from lensh0.analysis.outcome import Outcome
from lensh0.run.rounding import decimals, is_finite, with_uncertainty

Table = dict[str, list[str]]


def measurement(row: Mapping[Any, Any], key: str) -> str:
    """A row's value with the uncertainty in its column KEY_std."""
    return with_uncertainty(row.get(key), row.get(f"{key}_std"))


def measured_sigma_v(lens: Outcome) -> np.ndarray:
    """(2, k): the dispersions of a lens that has `modelled_sigma_v`, and their errors, in km/s."""
    stars = next(family.kinematics for family in lens.constraints.values() if family.kinematics)
    return np.array([stars.sigma_v, np.diag(stars.covariance) ** 0.5])


def _filled(columns: Table) -> Table:
    """Without the columns that hold only dashes."""
    return {heading: cells for heading, cells in columns.items() if set(cells) - {"–"}}


def _scaled_delays(row: Mapping[Any, Any], outcome: Outcome, labels: str) -> list[str]:
    """The model's delays at the distance that best matches the measured ones, in days."""
    assert outcome.delays is not None
    kind = "fermat_ratio" if "fermat_ratio_B" in outcome.details else "fermat"
    fermat = np.array([row.get(f"{kind}_{label}", math.nan) for label in labels], float)
    spread = np.array([row.get(f"{kind}_{label}_std", math.nan) for label in labels], float)
    is_listed = f"{kind}_B" in outcome.details
    if not is_listed and outcome.mean is not None and outcome.positions is not None:
        fermat = fermat_differences(outcome.mean, outcome.positions)[0]
    values, errors = outcome.delays
    weights = np.where(np.isfinite(values), fermat / errors**2, 0)
    with np.errstate(invalid="ignore"):  # by least squares; NaN without delays
        scale = np.abs(weights @ np.nan_to_num(values)) / (weights @ fermat)
    return list(map(with_uncertainty, scale * fermat, scale * spread))


def quasar_table(row: Mapping[Any, Any], outcome: Outcome) -> Table:
    """Each quasar image's magnification, and its delay in days after image A."""
    delays: Table = {}
    if outcome.delays is None:
        known = {
            key.replace("_ratio", "") for key, value in outcome.details.items() if is_finite(value)
        }
        later = "".join(label for label in LABELS[1:] if f"fermat_{label}" in known)
    else:
        later = LABELS[1 : outcome.delays.shape[1] + 1]
        delays["Delay, measured"] = list(map(with_uncertainty, *outcome.delays))
        delays["model"] = _scaled_delays(row, outcome, later)
    delays["if H0 = 70"] = [measurement(row, f"dt_predicted_{label}") for label in later]
    delays = _filled(delays)
    labels = ["A", *later]
    magnifications = _filled(
        {"Magnification": [measurement(row, f"mu_{label}") for label in labels]}
    )
    if magnifications:
        with_a = {heading: ["0", *cells] for heading, cells in delays.items()}
        return {"Image": labels} | magnifications | with_a
    if delays:  # a row of A would say nothing
        return {"Image": list(later)} | delays
    return {}


def companion_table(outcome: Outcome) -> Table:
    """Each companion's position, redshift and Einstein radius, which measures its mass."""
    rows = outcome.companions
    return _filled(
        {
            "Companion": [row["name"] for row in rows],
            "x (″)": [f"{row['x']:.2f}" for row in rows],
            "y (″)": [f"{row['y']:.2f}" for row in rows],
            "z": [f"{row['z']:.4g}" if is_finite(row["z"]) else "the lens's" for row in rows],
            "θE (″)": [measurement(row, "theta_E") for row in rows],
            "Origin": ["listed" if row["listed"] else "found" for row in rows],
        }
    )


def systematics_table(outcome: Outcome) -> Table:
    """Each alternative model's weight, gamma and D_dt, and their shifts from the first model's."""
    rows = outcome.systematics
    if not rows:
        return {}
    first = rows[0]
    places = decimals(first["gamma_std"]) if is_finite(first["gamma_std"]) else 3
    ddt = "ddt" if "ddt" in first else "ddt_ratio"  # a blind run has ratios
    heading = "D_dt (Mpc)" if ddt == "ddt" else "D_dt over the first"
    gamma_shifts, ddt_shifts = ["–"], ["–"]
    for row in rows[1:]:
        gamma_shift = row["gamma"] - first["gamma"]
        gamma_shifts.append(f"{gamma_shift:+z.{places}f}" if is_finite(gamma_shift) else "–")
        ddt_shift = row[ddt] / first[ddt] - 1
        ddt_shifts.append(f"{ddt_shift:+z.1%}" if is_finite(ddt_shift) else "–")
    return _filled(
        {
            "Model": [row["variant"] for row in rows],
            "Family": [row["family"] for row in rows],
            "Weight": [f"{row['weight']:.0%}" for row in rows],
            "γ": [measurement(row, "gamma") for row in rows],
            "Shift in γ": gamma_shifts,
            heading: [measurement(row, ddt) for row in rows],
            "Shift in D_dt": ddt_shifts,
        }
    )
