"""The HTML report of a run: one file that needs no network and runs no script."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from helpers.files import write_text
from helpers.lensing.solver import fermat_differences
from lensh0.outputs import pictures, population_plots
from lensh0.outputs.advice import advice, verdict
from lensh0.outputs.outcome import Outcome, Panel

FORMAT_VERSION = 1
LENSES_PER_GROUP = 100
MOST_IN_FULL = 60  # lenses with all their pictures; the others have image and residuals
MOST_DRAWN = 1000  # lenses with any picture

_DETAILS = {
    "theta_E": "θE (″)",
    "gamma": "γ",
    "chi2_reduced": "reduced χ²",
    "chi2_outside_cores": "χ² outside the cores",
    "n_companions": "companions",
    "dark_fraction": "dark share within θE",
    "influence": "influence",
}


def write_report(
    path: str | Path,
    summary: dict[str, Any],
    lenses: pd.DataFrame,
    h0: np.ndarray,
    density: np.ndarray | None,
    outcomes: Sequence[Outcome],
    population: pd.DataFrame | None = None,
) -> None:
    """Write the report atomically.

    `summary` and `lenses` hold what summary.json and lenses.csv do. `density` is the joint
    posterior on the grid `h0` (km/s/Mpc), or None. `outcomes` has one item for each row, and
    `population` holds the samples of population.csv.
    """
    joint = _interval(summary)
    posterior = None
    if joint and density is not None:
        quantiles = (summary[key] for key in ("h0_p16", "h0_median", "h0_p84"))
        posterior = pictures.posterior_uri(h0, density, *quantiles)
    drawn = [i for i, lens in enumerate(outcomes) if lens.panel is not None]
    drawn.sort(key=lambda i: not outcomes[i].reason)  # those with a problem come first
    rank = {i: place for place, i in enumerate(drawn)}
    cards = [
        _card(row, outcomes[i], rank.get(i, MOST_DRAWN))
        for i, row in enumerate(lenses.to_dict("records"))
        if row["status"] != "band"
    ]
    counts = Counter(card["status"] for card in cards)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = files("lensh0.outputs").joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        format_version=FORMAT_VERSION,
        summary=summary,
        joint=joint,
        posterior=posterior,
        cards=cards,
        alternatives=_alternatives(summary),
        corner=population_plots.corner_uri(population) if population is not None else None,
        dispersions=population_plots.dispersions_uri(outcomes),
        counts=counts,
        verdict=verdict(counts, len(summary.get("warnings", ()))),
        abridged=len(drawn) > MOST_IN_FULL and (MOST_IN_FULL, MOST_DRAWN),
        group_size=LENSES_PER_GROUP,
        has_residuals=any(o.panel and o.panel.residual is not None for o in outcomes),
        has_marks=any(band["marks"] for card in cards for band in card["bands"]),
        residual_range=f"{pictures.RESIDUAL_RANGE:g}",
    )
    write_text(path, page)


def _alternatives(summary: Mapping[str, Any]) -> dict[str, Any]:
    """H0 without the population, and under each of several families, by caption."""
    if "without_population" not in summary:
        return {}
    plain = "Composite" if summary["settings"].get("mass") == "composite" else "Power law"
    shown = {f"{plain}, with no sheet and no population": summary["without_population"]}
    if len(families := summary.get("families", {})) > 1:
        shown |= {
            f"{name.capitalize()}, weight {x['weight']:.0%}": x for name, x in families.items()
        }
    return {caption: _interval(numbers) for caption, numbers in shown.items()}


def _finite(value: Any) -> bool:
    return not pd.isna(value) and math.isfinite(value)


def _decimals(error: float) -> int:
    """Decimal places that show two significant figures of an error."""
    return min(max(1 - math.floor(math.log10(error)), 0), 5) if error > 0 else 2


def _interval(row: Mapping[Any, Any], name: str = "h0") -> dict[str, str] | None:
    values = [row.get(f"{name}_{key}", math.nan) for key in ("p16", "median", "p84")]
    if not all(map(_finite, values)):
        return None
    low, median, high = values
    places = max(int(name == "h0"), _decimals(min(high - median, median - low)))
    parts = {"median": median, "plus": high - median, "minus": median - low}
    return {key: f"{value:.{places}f}" for key, value in parts.items()}


def _measurement(row: Mapping[Any, Any], key: str) -> str:
    return _with_error(row.get(key), row.get(f"{key}_std"))


def _with_error(value: Any, error: Any) -> str:
    if not _finite(value):
        return "–"
    if not _finite(error):
        return f"{value:.2f}"
    places = _decimals(error)
    return f"{value:.{places}f} ± {error:.{places}f}"


def _card(row: Mapping[Any, Any], outcome: Outcome, rank: int) -> dict[str, Any]:
    """What the template shows of one lens, which is number `rank` in line for pictures."""
    details = {}
    if ddt := _interval(row, "ddt"):
        details["D_dt (Mpc)"] = "{median} +{plus} −{minus}".format(**ddt)
    if outcome.method:
        details["Method"] = {"bnn": "network", "fit": "pixel fit"}[outcome.method]
    for key, label in _DETAILS.items():
        if _finite(row.get(key)):
            count = key == "n_companions"
            details[label] = f"{row[key]:.0f}" if count else _measurement(row, key)
    if outcome.modelled_sigma_v is not None:
        pairs = (population_plots.measured_sigma_v(outcome), outcome.modelled_sigma_v)
        for label, (values, errors) in zip(("measured", "modelled"), pairs, strict=True):
            details[f"σ {label} (km/s)"] = ", ".join(map(_with_error, values, errors))
    panels = [outcome.panel, *outcome.more_panels][: None if rank < MOST_IN_FULL else 1]
    return {
        "name": row["name"],
        "status": row["status"],
        "reason": outcome.reason,
        "advice": advice(outcome.reason),
        "notes": outcome.notes,
        "h0": _interval(row),
        "details": details,
        "delays": _delays(row, outcome),
        "assumed": outcome.assumed,
        "bands": [_band(p, rank < MOST_IN_FULL) for p in panels if p and rank < MOST_DRAWN],
    }


def _delays(row: Mapping[Any, Any], outcome: Outcome) -> dict[str, list[str]]:
    """The columns of the table of delays, by heading, in days after image A."""
    if outcome.delays is None:
        return {}
    labels, (values, errors) = "BCD"[: outcome.delays.shape[1]], outcome.delays
    fermat = np.array([row.get(f"fermat_{label}", math.nan) for label in labels], dtype=float)
    if (
        "fermat_B" not in outcome.details
        and outcome.mean is not None
        and outcome.positions is not None
    ):
        fermat = fermat_differences(outcome.mean, outcome.positions)[0]
    weights = np.where(np.isfinite(values), fermat / errors**2, 0)
    with np.errstate(invalid="ignore"):  # the least-squares distance; NaN without delays
        modelled = fermat * np.abs(weights @ np.nan_to_num(values)) / (weights @ fermat)
    columns = {
        "measured": list(map(_with_error, values, errors)),
        "model": [_with_error(value, math.nan) for value in modelled],
        "if H0 = 70": [_measurement(row, f"dt_predicted_{label}") for label in labels],
    }
    columns = {heading: cells for heading, cells in columns.items() if set(cells) - {"–"}}
    return {"Days after A": list(labels), **columns} if columns else {}


def _band(panel: Panel, in_full: bool) -> dict[str, Any]:
    """One band's pictures. Image and model share a colour scale."""
    field = np.array(panel.image.shape[::-1]) * panel.pixel_scale
    width = "{:.1f}″ × {:.1f}″"
    shown = [(f"Image, {width.format(*field)}", panel.image, pictures.image_uri(panel.image))]
    if in_full and panel.model is not None:
        shown.append(("Model", panel.model, pictures.image_uri(panel.model, like=panel.image)))
    if panel.residual is not None:
        shown.append(("Residuals", panel.residual, pictures.residual_uri(panel.residual)))
    if in_full and panel.host is not None:
        size = f", {panel.host.shape[1] * panel.host_scale:.2g}″ wide" * bool(panel.host_scale)
        shown.append((f"Host{size}", panel.host, pictures.host_uri(panel.host)))
    if in_full and panel.psf is not None:
        shown.append(("PSF", panel.psf, pictures.image_uri(panel.psf)))
    return {
        "title": panel.title,
        "pictures": [(caption, array.shape, uri) for caption, array, uri in shown],
        "labels": list(zip("ABCD", _labels(panel.positions, field), strict=False)),
        "marks": [
            (kind, place)
            for kind, points in (("companion", panel.companions), ("star", panel.stars))
            for place in _percent(np.empty((0, 2)) if points is None else points, field).tolist()
            if min(place) >= 0 and max(place) <= 100
        ],
    }


def _percent(points: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Points, (n, 2) in arcsec from a picture's centre, in per cent from its top left corner."""
    return (50 + 100 * np.reshape(points, (-1, 2)) / field * (1, -1)).round(1)


def _labels(positions: np.ndarray, field: np.ndarray) -> list[list[float]]:
    """Where the quasars' labels go, pushed outwards so that each leaves its quasar visible."""
    outwards = positions - np.mean(positions, axis=0)
    outwards /= np.maximum(np.hypot(*outwards.T), 1e-9)[:, None]
    return _percent(positions + 0.09 * field * outwards, field).clip(5, 95).tolist()
