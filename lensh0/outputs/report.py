"""The HTML report of a run: one file that needs no network and runs no script."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lensh0.analysis.outcome import Outcome, Panel
from lensh0.outputs import pictures, population_plots
from lensh0.outputs.advice import advice, anisotropy_in_words, verdict
from lensh0.outputs.lens_tables import companion_table, measurement, quasar_table, systematics_table
from lensh0.outputs.panels import draw_corner, draw_panels
from lensh0.run.pages import template
from lensh0.run.rounding import decimals, is_finite, with_uncertainty

FORMAT_VERSION = 1
LENSES_PER_GROUP = 100
MOST_IN_FULL = 60  # lenses with all their pictures; the others have image and residuals
MOST_DRAWN = 1000  # lenses with any picture
MOST_CORNERS = 10  # lenses with a corner plot

_DETAILS = {
    "theta_E": "θE (″)",
    "gamma": "γ",
    "q": "axis ratio",
    "phi": "position angle (°)",
    "shear": "external shear",
    "shear_phi": "its angle (°)",
    "chi2_reduced": "reduced χ²",
    "chi2_outside_cores": "χ² outside the cores",
    "n_companions": "companions",
    "dark_fraction": "dark share within θE",
    "influence": "influence",
    "outlier_probability": "outlier probability",
}
_CORNER = ("theta_E", "gamma", "q", "shear", "ddt", "ddt_ratio")


def report_text(
    summary: dict[str, Any],
    lenses: pd.DataFrame,
    h0: np.ndarray,
    density: np.ndarray | None,
    outcomes: Sequence[Outcome],
    population: pd.DataFrame | None = None,
) -> str:
    """The HTML of the report.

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
    return template(__package__, "report.html").render(
        format_version=FORMAT_VERSION,
        summary=summary,
        joint=joint,
        posterior=posterior,
        offsets=population_plots.offsets_uri(lenses),
        cards=cards,
        alternatives=_alternatives(summary),
        corner=population_plots.corner_uri(population) if population is not None else None,
        dispersions=population_plots.dispersions_uri(outcomes),
        counts=counts,
        verdict=_verdict(summary, counts),
        anisotropy=anisotropy_in_words(summary) if "anisotropy_shift" in summary else "",
        abridged=len(drawn) > MOST_IN_FULL and (MOST_IN_FULL, MOST_DRAWN),
        group_size=LENSES_PER_GROUP,
        has_residuals=any(o.panel and o.panel.residual is not None for o in outcomes),
        residual_range=f"{pictures.RESIDUAL_RANGE:g}",
    )


def _verdict(summary: Mapping[str, Any], counts: Mapping[str, int]) -> str:
    if "no_h0" in summary:
        return "These lenses give no H₀, since its prior would decide it. Read the warning below."
    return verdict(counts, len(summary.get("warnings", ())), "blind" in summary)


def _alternatives(summary: Mapping[str, Any]) -> dict[str, Any]:
    """H0 without the population, and under each of several families, by caption."""
    if "without_population" not in summary or "blind" in summary:
        return {}
    plain = "Composite" if summary["settings"].get("mass") == "composite" else "Power law"
    shown = {f"{plain}, with no sheet and no population": summary["without_population"]}
    if len(families := summary.get("families", {})) > 1:
        shown |= {
            f"{name.capitalize()}, weight {x['weight']:.0%}": x for name, x in families.items()
        }
    return {caption: h0 for caption, numbers in shown.items() if (h0 := _interval(numbers))}


def _interval(row: Mapping[Any, Any], name: str = "h0") -> dict[str, str] | None:
    values = [row.get(f"{name}_{key}", math.nan) for key in ("p16", "median", "p84")]
    if not all(map(is_finite, values)):
        return None
    low, median, high = values
    places = max(int(name == "h0"), decimals(min(high - median, median - low)))
    parts = {"median": median, "plus": high - median, "minus": median - low}
    return {key: f"{value:.{places}f}" for key, value in parts.items()}


def _card(row: Mapping[Any, Any], outcome: Outcome, rank: int) -> dict[str, Any]:
    """What the template shows of one lens, which is number `rank` in line for pictures."""
    details = {}
    if ddt := _interval(row, "ddt"):
        details["D_dt (Mpc)"] = "{median} +{plus} −{minus}".format(**ddt)
    if is_finite(std := row.get("h0_relative_std", math.nan)):
        details["Uncertainty of H0"] = f"{std:.1%}"
    if is_finite(offset := row.get("h0_offset", math.nan)):
        details["Offset from the others"] = f"{offset:+.1%} ± {row['h0_offset_std']:.1%}"
    if outcome.method:
        details["Method"] = {"bnn": "network", "fit": "pixel fit"}[outcome.method]
    for key, label in _DETAILS.items():
        if is_finite(row.get(key)):
            count = key == "n_companions"
            details[label] = f"{row[key]:.0f}" if count else measurement(row, key)
    if outcome.modelled_sigma_v is not None:
        pairs = (population_plots.measured_sigma_v(outcome), outcome.modelled_sigma_v)
        for label, (values, errors) in zip(("measured", "modelled"), pairs, strict=True):
            details[f"σ {label} (km/s)"] = ", ".join(map(with_uncertainty, values, errors))
    in_full, panels = rank < MOST_IN_FULL, outcome.panels if rank < MOST_DRAWN else ()
    fitted = in_full and any(panel.maps for panel in panels)
    tables = {"Quasar images": quasar_table(row, outcome), "Companions": companion_table(outcome)}
    return {
        "name": row["name"],
        "status": row["status"],
        "reason": outcome.reason,
        "advice": advice(outcome.reason),
        "notes": outcome.notes,
        "h0": _interval(row),
        "details": details,
        "tables": {title: table for title, table in tables.items() if table},
        "systematics": systematics_table(outcome),
        "assumed": outcome.assumed,
        "figures": [(x.band, pictures.raster_uri(draw_panels([x]))) for x in panels if fitted],
        "thumbnails": _thumbnails(panels[0], in_full) if panels and not fitted else None,
        "corner": _corner(outcome) if rank < MOST_CORNERS else None,
    }


def _corner(outcome: Outcome) -> str | None:
    """The corner plot of a lens's main parameters, if it has samples of several."""
    samples = pd.DataFrame(outcome.samples)
    weighted = samples[samples["weight"] > 0] if outcome.samples else samples
    columns = [name for name in _CORNER if name in weighted and weighted[name].nunique() > 1]
    return pictures.raster_uri(draw_corner(samples, columns)) if len(columns) > 1 else None


def _thumbnails(panel: Panel, with_model: bool) -> dict[str, Any]:
    """Small pictures, which are quick enough for a thousand lenses. Two share a colour scale."""
    field = np.array(panel.image.shape[::-1]) * panel.pixel_scale
    shown = {"Image, {:.1f}″ × {:.1f}″".format(*field): pictures.image_uri(panel.image)}
    if with_model and panel.model is not None:
        shown["Model"] = pictures.image_uri(panel.model, like=panel.image)
    if panel.residual is not None:
        shown["Residuals"] = pictures.residual_uri(panel.residual)
    labels = list(zip("ABCD", _labels(panel.positions, field), strict=False))
    return {"pictures": shown, "shape": panel.image.shape, "labels": labels}


def _percent(points: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Points, (n, 2) in arcsec from a picture's centre, in per cent from its top left corner."""
    return (50 + 100 * np.reshape(points, (-1, 2)) / field * (1, -1)).round(1)


def _labels(positions: np.ndarray, field: np.ndarray) -> list[list[float]]:
    """Where the quasars' labels go, pushed outwards so that each leaves its quasar visible."""
    outwards = positions - np.mean(positions, axis=0)
    outwards /= np.maximum(np.hypot(*outwards.T), 1e-9)[:, None]
    return _percent(positions + 0.09 * field * outwards, field).clip(5, 95).tolist()
