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


def _filled(columns: Table) -> Table:
    return {heading: cells for heading, cells in columns.items() if set(cells) - {"–"}}


def _scaled_delays(row: Mapping[Any, Any], outcome: Outcome, labels: str) -> list[str]:
    """The model's delays at the distance that best matches the measured ones, in days."""
    assert outcome.delays is not None
    kind = "fermat_ratio" if "fermat_ratio_B" in outcome.details else "fermat"
    fermat, spread = (
        np.array([row.get(f"{kind}_{label}{end}", math.nan) for label in labels], dtype=float)
        for end in ("", "_std")
    )
    if (
        f"{kind}_B" not in outcome.details
        and outcome.mean is not None
        and outcome.positions is not None
    ):
        fermat = fermat_differences(outcome.mean, outcome.positions)[0]
    values, errors = outcome.delays
    weights = np.where(np.isfinite(values), fermat / errors**2, 0)
    with np.errstate(invalid="ignore"):  # by least squares; NaN without delays
        scale = np.abs(weights @ np.nan_to_num(values)) / (weights @ fermat)
    return list(map(with_uncertainty, scale * fermat, scale * spread))


def quasar_table(row: Mapping[Any, Any], outcome: Outcome) -> Table:
    """Each quasar image's magnification, and its delay in days after image A."""
    if outcome.delays is not None:
        labels = "".join(LABELS[: outcome.delays.shape[1] + 1])
    else:
        known = {key.replace("_ratio", "") for key, x in outcome.details.items() if is_finite(x)}
        labels = "A" + "".join(x for x in LABELS[1:] if f"fermat_{x}" in known)
    delays: Table = {}
    if outcome.delays is not None:
        delays["Delay, measured"] = list(map(with_uncertainty, *outcome.delays))
        delays["model"] = _scaled_delays(row, outcome, labels[1:])
    delays["if H0 = 70"] = [measurement(row, f"dt_predicted_{x}") for x in labels[1:]]
    magnifications = _filled({"Magnification": [measurement(row, f"mu_{x}") for x in labels]})
    columns = magnifications | {heading: ["0", *x] for heading, x in _filled(delays).items()}
    first = 0 if magnifications else 1  # without them, the row of A says nothing
    return columns and {key: x[first:] for key, x in ({"Image": list(labels)} | columns).items()}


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
    if not (rows := outcome.systematics):
        return {}
    first, shifts = rows[0], {"gamma": list[str](), "ddt": list[str]()}
    places = decimals(first["gamma_std"]) if is_finite(first["gamma_std"]) else 3
    ddt, heading = ("ddt", "D_dt (Mpc)") if "ddt" in first else ("ddt_ratio", "D_dt over the first")
    for row in rows:
        slope, distance = row["gamma"] - first["gamma"], row[ddt] / first[ddt] - 1
        for key, shift, form in (("gamma", slope, f"+z.{places}f"), ("ddt", distance, "+z.1%")):
            shifts[key].append(
                format(shift, form) if row is not first and is_finite(shift) else "–"
            )
    return _filled(
        {
            "Model": [row["variant"] for row in rows],
            "Family": [row["family"] for row in rows],
            "Weight": [f"{row['weight']:.0%}" for row in rows],
            "γ": [measurement(row, "gamma") for row in rows],
            "Shift in γ": shifts["gamma"],
            heading: [measurement(row, ddt) for row in rows],
            "Shift in D_dt": shifts["ddt"],
        }
    )
