"""The HTML report of measured delays: one file that needs no network and runs no script."""

from collections.abc import Mapping
from typing import Any

from lensh0.delays.delay_figure import draw_delays
from lensh0.delays.delay_tables import TimeDelays
from lensh0.delays.result import LensDelays
from lensh0.run.pages import raster_uri
from lensh0.run.rounding import with_uncertainty
from lensh0.run.templates import template

FORMAT_VERSION = 1
MOST_DRAWN = 30  # lenses with a figure, each of which takes about as long as a measurement

_SHOWN = {
    "quasar_rms": "Quasar's rms (mag)",
    "quasar_timescale": "its timescale (days)",
    "quasar_smoothing": "its smoothing (days)",
    "gain": "Amplitude of the quasar in each curve",
    "microlensing_rms": "Microlensing rms (mag)",
    "microlensing_timescale": "its timescale (days)",
    "red_noise_rms": "Red noise rms (mag)",
    "red_noise_timescale": "its timescale (days) ",
    "noise_scale": "Factor on the stated uncertainties",
    "shared_noise": "Errors shared within a night, over a curve's own",
}


def _days(value: float, uncertainty: float) -> str:
    return with_uncertainty(value, uncertainty).replace("-", "−")


def _card(lens: LensDelays, drawn: bool) -> dict[str, Any]:
    details = {}
    if not lens.failure:
        counts = lens.points.groupby("image")["outlier"].agg(["size", "sum"])
        details["Curves"] = ", ".join(lens.labels)
        details["Nightly points"] = ", ".join(map(str, counts["size"]))
        details["Outliers"] = ", ".join(map(str, counts["sum"]))
    for name, title in _SHOWN.items():
        if name in lens.parameters:
            rounded = [float(f"{value:.2g}") for value in lens.parameters[name]]
            details[title] = ", ".join(f"{value:g}" for value in rounded)
    rows = []
    for pair in lens.pairs:
        peaks = [
            f"{_days(peak.dt, peak.dt_err)} ({peak.probability:.1%})" for peak in pair.peaks[:4]
        ]
        rows.append({"pair": pair, "delay": _days(pair.dt, pair.dt_err), "peaks": peaks})
    figure = raster_uri(draw_delays(lens), 110) if drawn else None
    return {"lens": lens, "rows": rows, "details": details, "figure": figure}


def delay_report_text(results: TimeDelays, summary: Mapping[str, Any]) -> str:
    """The HTML of the report. `summary` holds what summary.json does."""
    fitted = [lens for lens in results if not lens.failure]
    drawn = sorted(fitted, key=lambda lens: lens.status == "ok")[:MOST_DRAWN]
    return template(__package__, "delay_report.html").render(
        format_version=FORMAT_VERSION,
        summary=summary,
        cards=[_card(lens, lens in drawn) for lens in results],
        abridged=MOST_DRAWN if len(fitted) > MOST_DRAWN else None,
    )
