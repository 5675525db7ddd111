"""The HTML report of a run: one file that needs no network and runs no script.

The modules that draw with matplotlib are imported only by a report that has their pictures.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lensh0.analysis.outcome import Outcome
from lensh0.outputs.advice import advice, anisotropy_in_words, verdict
from lensh0.outputs.lens_tables import (
    companion_table,
    measured_sigma_v,
    measurement,
    quasar_table,
    systematics_table,
)
from lensh0.outputs.notation import RESIDUAL_RANGE
from lensh0.outputs.posterior_plot import posterior_uri
from lensh0.run.rounding import decimals, is_finite, with_uncertainty
from lensh0.run.templates import template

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
_METHODS = {"bnn": "network", "fit": "pixel fit"}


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
        posterior = posterior_uri(
            h0, density, summary["h0_p16"], summary["h0_median"], summary["h0_p84"]
        )
    pictures = _lens_pictures(outcomes)
    cards = [
        _card(row, outcomes[i]) | pictures.get(i, {})
        for i, row in enumerate(lenses.to_dict("records"))
        if row["status"] != "band"
    ]
    counts = Counter(card["status"] for card in cards)
    panels = [lens.panel for lens in outcomes if lens.panel]
    return template(__package__, "report.html").render(
        format_version=FORMAT_VERSION,
        summary=summary,
        joint=joint,
        posterior=posterior,
        cards=cards,
        alternatives=_alternatives(summary),
        counts=counts,
        verdict=_verdict(summary, counts),
        anisotropy=anisotropy_in_words(summary) if "anisotropy_shift" in summary else "",
        abridged=(MOST_IN_FULL, MOST_DRAWN) if len(panels) > MOST_IN_FULL else None,
        group_size=LENSES_PER_GROUP,
        has_residuals=any(panel.residual is not None for panel in panels),
        residual_range=f"{RESIDUAL_RANGE:g}",
        **_population_plots(lenses, outcomes, population),
    )


def _lens_pictures(outcomes: Sequence[Outcome]) -> dict[int, dict[str, Any]]:
    """The pictures of the lenses' cards, by row. Lenses with a problem are the first to get any."""
    rows = [i for i, lens in enumerate(outcomes) if lens.panel]
    if not rows:
        return {}
    from lensh0.outputs.lens_pictures import lens_pictures

    rows.sort(key=lambda i: not outcomes[i].reason)
    return {
        i: lens_pictures(outcomes[i], in_full=rank < MOST_IN_FULL, with_corner=rank < MOST_CORNERS)
        for rank, i in enumerate(rows[:MOST_DRAWN])
    }


def _population_plots(
    lenses: pd.DataFrame, outcomes: Sequence[Outcome], population: pd.DataFrame | None
) -> dict[str, str | None]:
    """The plots of a population, of its dispersions, and of a blind run's offsets."""
    has_dispersions = any(lens.modelled_sigma_v is not None for lens in outcomes)
    if population is None and not has_dispersions and "h0_offset" not in lenses:
        return dict.fromkeys(("corner", "dispersions", "offsets"))
    from lensh0.outputs import population_plots

    return {
        "corner": population_plots.corner_uri(population),
        "dispersions": population_plots.dispersions_uri(outcomes),
        "offsets": population_plots.offsets_uri(lenses),
    }


def _verdict(summary: Mapping[str, Any], counts: Mapping[str, int]) -> str:
    if "no_h0" in summary:
        return "These lenses give no H₀, since its prior would decide it. Read the warning below."
    return verdict(counts, len(summary.get("warnings", ())), "blind" in summary)


def _alternatives(summary: Mapping[str, Any]) -> dict[str, Any]:
    """H0 without the population, and under each of several families, by caption."""
    if "without_population" not in summary or "blind" in summary:
        return {}
    family = "Composite" if summary["settings"].get("mass") == "composite" else "Power law"
    caption = f"{family}, with no sheet and no population"
    intervals = {caption: _interval(summary["without_population"])}
    families = summary.get("families", {})
    if len(families) > 1:
        for name, numbers in families.items():
            intervals[f"{name.capitalize()}, weight {numbers['weight']:.0%}"] = _interval(numbers)
    return {caption: interval for caption, interval in intervals.items() if interval}


def _interval(row: Mapping[Any, Any], name: str = "h0") -> dict[str, str] | None:
    """The median of "h0" or "ddt" and its errors, as text; None if the row has no such value."""
    values = [row.get(f"{name}_{key}", math.nan) for key in ("p16", "median", "p84")]
    if not all(map(is_finite, values)):
        return None
    low, median, high = values
    places = decimals(min(high - median, median - low))
    if name == "h0":
        places = max(places, 1)
    parts = {"median": median, "plus": high - median, "minus": median - low}
    return {key: f"{value:.{places}f}" for key, value in parts.items()}


def _details(row: Mapping[Any, Any], outcome: Outcome) -> dict[str, str]:
    """A lens's numbers as text, by their captions."""
    details = {}
    if ddt := _interval(row, "ddt"):
        details["D_dt (Mpc)"] = "{median} +{plus} −{minus}".format(**ddt)
    if is_finite(row.get("h0_relative_std")):
        details["Uncertainty of H0"] = f"{row['h0_relative_std']:.1%}"
    if is_finite(row.get("h0_offset")):
        details["Offset from the others"] = f"{row['h0_offset']:+.1%} ± {row['h0_offset_std']:.1%}"
    if outcome.method:
        details["Method"] = _METHODS[outcome.method]
    for key, label in _DETAILS.items():
        if is_finite(row.get(key)):
            details[label] = f"{row[key]:.0f}" if key == "n_companions" else measurement(row, key)
    if outcome.modelled_sigma_v is not None:
        sigma_v = {"measured": measured_sigma_v(outcome), "modelled": outcome.modelled_sigma_v}
        for label, (values, errors) in sigma_v.items():
            details[f"σ {label} (km/s)"] = ", ".join(map(with_uncertainty, values, errors))
    return details


def _card(row: Mapping[Any, Any], outcome: Outcome) -> dict[str, Any]:
    """What the template shows of one lens, with no pictures yet."""
    tables = {"Quasar images": quasar_table(row, outcome), "Companions": companion_table(outcome)}
    return {
        "name": row["name"],
        "status": row["status"],
        "reason": outcome.reason,
        "advice": advice(outcome.reason),
        "notes": outcome.notes,
        "h0": _interval(row),
        "details": _details(row, outcome),
        "tables": {title: table for title, table in tables.items() if table},
        "systematics": systematics_table(outcome),
        "assumed": outcome.assumed,
        "figures": [],
        "thumbnails": None,
        "corner": None,
    }
