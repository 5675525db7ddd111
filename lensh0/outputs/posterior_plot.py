"""The report's plot of the joint posterior of H0.

It is written as SVG, since matplotlib would take longer than all the rest of a short `combine`.
"""

import math

import numpy as np

from lensh0.outputs.notation import BLUE
from lensh0.run.templates import data_uri, template

_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 620, 12, 238  # the axes, in pixels of the picture
_MOST_STEPS = 7  # between an axis's ticks


def _ticks(low: float, high: float) -> dict[float, str]:
    """Round values between two limits, with their labels."""
    least = (high - low) / _MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    decimals = max(-math.floor(math.log10(step)), 0)
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return {n * step: f"{n * step:.{decimals}f}" for n in multiples}


def posterior_uri(
    h0: np.ndarray, density: np.ndarray, p16: float, median: float, p84: float
) -> str:
    """The posterior `density` on the grid `h0` (km/s/Mpc), with its median and 68% interval."""
    reach = 3 * max(p84 - p16, h0[1] - h0[0])
    low, high = max(h0[0], median - reach), min(h0[-1], median + reach)
    ceiling = 1.05 * density.max()

    def x_of(value: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (value - low) / (high - low), 1)

    def y_of(height: float) -> float:
        return round(_BOTTOM + (_TOP - _BOTTOM) * height / ceiling, 1)

    def on_curve(*values: float) -> str:
        pairs = zip(values, np.interp(values, h0, density), strict=True)
        return " ".join(f"{x_of(value)},{y_of(height)}" for value, height in pairs)

    under_interval = f"{x_of(p84)},{_BOTTOM} {x_of(p16)},{_BOTTOM}"
    text = template(__package__, "posterior_plot.jinja").render(
        left=_LEFT,
        right=_RIGHT,
        top=_TOP,
        bottom=_BOTTOM,
        colour=BLUE,
        curve=on_curve(*np.linspace(low, high, 300)),
        interval=f"{on_curve(*np.linspace(p16, p84, 100))} {under_interval}",
        median=f"{on_curve(median)} {x_of(median)},{_BOTTOM}",
        x_ticks=[(x_of(value), label) for value, label in _ticks(low, high).items()],
        y_ticks=[(y_of(height), label) for height, label in _ticks(0, ceiling).items()],
        legend_on_right=median <= (low + high) / 2 + 0.1 * (high - low),
    )
    return data_uri("svg+xml", text.encode())
