"""The HTML report of a run: one file that needs no network and runs no script."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from helpers.files import write_text
from lensh0.outputs import pictures

FORMAT_VERSION = 1
LENSES_PER_GROUP = 200

_DETAILS = {
    "theta_E": "θE (″)",
    "gamma": "γ",
    "chi2_reduced": "reduced χ²",
    "influence": "influence",
}


@dataclass(frozen=True, eq=False)
class Panel:
    """What the report draws of one band of one lens.

    Attributes:
        image, model: (ny, nx), in one flux unit, with pixels `pixel_scale` arcsec wide.
        residual: (ny, nx), in σ, with NaN where masked.
        positions, companions, stars: (n, 2) each, arcsec from the centre of `image`.
        title: the band's name.
        host: the host galaxy in the source plane, with pixels `host_scale` arcsec wide.
        psf: the PSF that the model used.
    """

    image: np.ndarray
    residual: np.ndarray | None
    positions: np.ndarray
    pixel_scale: float
    title: str = ""
    model: np.ndarray | None = None
    host: np.ndarray | None = None
    psf: np.ndarray | None = None
    host_scale: float = 0.0
    companions: np.ndarray | None = None
    stars: np.ndarray | None = None


def write_report(
    path: str | Path,
    summary: dict[str, Any],
    lenses: pd.DataFrame,
    h0: np.ndarray,
    density: np.ndarray | None,
    panels: Mapping[int, Panel],
) -> None:
    """Write the report atomically.

    `summary` and `lenses` hold what summary.json and lenses.csv do. `density` is the joint
    posterior on the grid `h0` (km/s/Mpc), or None. `panels` is keyed by row, counted from 0.
    """
    joint = _interval(summary)
    posterior = None
    if joint and density is not None:
        quantiles = (summary[key] for key in ("h0_p16", "h0_median", "h0_p84"))
        posterior = pictures.posterior_uri(h0, density, *quantiles)
    cards = [_card(row, panels.get(i)) for i, row in enumerate(lenses.to_dict("records"))]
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
        counts=Counter(card["status"] for card in cards),
        group_size=LENSES_PER_GROUP,
        has_residuals=any(panel.residual is not None for panel in panels.values()),
        residual_range=f"{pictures.RESIDUAL_RANGE:g}",
    )
    write_text(path, page)


def _finite(value: Any) -> bool:
    return not pd.isna(value) and math.isfinite(value)


def _decimals(error: float) -> int:
    """Decimal places that show two significant figures of an error."""
    return min(max(1 - math.floor(math.log10(error)), 0), 5) if error > 0 else 2


def _interval(row: Mapping[Any, Any]) -> dict[str, str] | None:
    values = [row.get(key, math.nan) for key in ("h0_p16", "h0_median", "h0_p84")]
    if not all(map(_finite, values)):
        return None
    low, median, high = values
    places = max(1, _decimals(min(high - median, median - low)))
    parts = {"median": median, "plus": high - median, "minus": median - low}
    return {key: f"{value:.{places}f}" for key, value in parts.items()}


def _measurement(value: float, error: Any) -> str:
    if not _finite(error):
        return f"{value:.2f}"
    places = _decimals(error)
    return f"{value:.{places}f} ± {error:.{places}f}"


def _card(row: Mapping[Any, Any], panel: Panel | None) -> dict[str, Any]:
    return {
        "name": row["name"],
        "status": row["status"],
        "reason": "" if pd.isna(row.get("reason")) else row["reason"],
        "h0": _interval(row),
        "details": {
            label: _measurement(row[key], row.get(f"{key}_std"))
            for key, label in _DETAILS.items()
            if _finite(row.get(key))
        },
        "panel": None if panel is None else _drawing(panel),
    }


def _drawing(panel: Panel) -> dict[str, Any]:
    """A panel's pictures, with each label pushed outwards so that it leaves its quasar visible."""
    field = np.array(panel.image.shape[::-1]) * panel.pixel_scale
    offsets = np.asarray(panel.positions, dtype=float)
    outwards = offsets - offsets.mean(axis=0)
    outwards /= np.maximum(np.hypot(*outwards.T), 1e-9)[:, None]
    percent = (50 + (100 * offsets / field + 9 * outwards) * (1, -1)).clip(5, 95).round(1)
    return {
        "image": pictures.image_uri(panel.image),
        "residual": None if panel.residual is None else pictures.residual_uri(panel.residual),
        "labels": list(zip("ABCD", percent.tolist(), strict=False)),
        "shape": panel.image.shape,
        "field": f"{field[0]:.1f}″ × {field[1]:.1f}″",
    }
