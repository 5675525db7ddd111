"""Deflections and Sersic profiles at many points, in single precision.

The loops are written so that the compiler vectorises them, which rules out the C library's
logarithm and exponential. Each of those has its own loop: in a short one, the processor works on
more points at once. The equations are those of helpers.lensing.model.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from helpers.compilation import f4, inlined, vectorised
from helpers.lensing import model as m

_BLOCK = 1024  # points whose work arrays fit the first-level cache


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_: Any, value: Any) -> tuple:
        return target(source), lambda context, builder, _, arguments: builder.bitcast(
            arguments[0], context.get_value_type(target)
        )

    return cast


_to_bits = _bit_cast(types.float32, types.int32)
_from_bits = _bit_cast(types.int32, types.float32)


@inlined
def log(x: Any) -> Any:
    """ln x to single precision, for x > 0."""
    bits = _to_bits(x)
    exponent = np.int32(bits - 0x3F3504F3) >> 23
    mantissa = _from_bits(np.int32(bits - (exponent << 23)))
    s = (mantissa - f4(1)) / (mantissa + f4(1))
    s2 = s * s
    odd = f4(2) + s2 * (f4(2 / 3) + s2 * (f4(2 / 5) + s2 * f4(2 / 7)))
    return f4(np.int32(exponent)) * f4(0.6931471805599453) + s * odd


@inlined
def exp(x: Any) -> Any:
    """e^x to single precision, held between e^-40 and e^40 so that no product is subnormal."""
    x = min(max(x, f4(-40)), f4(40))
    exponent = np.floor(x * f4(1.4426950408889634) + f4(0.5))
    r = x - exponent * f4(0.6931471805599453)
    tail = f4(1 / 6) + r * (f4(1 / 24) + r * (f4(1 / 120) + r * f4(1 / 720)))
    scale = _from_bits(np.int32((np.int32(exponent) + 127) << 23))
    return scale * (f4(1) + r * (f4(1) + r * (f4(0.5) + r * tail)))


@vectorised
def power_series(
    terms: np.ndarray, re: np.ndarray, im: np.ndarray, out_re: np.ndarray, out_im: np.ndarray
) -> None:
    """Write the sum of terms[n] (re + i im)^n to (out_re, out_im)."""
    for i in range(len(re)):
        out_re[i], out_im[i] = f4(terms[-1]), f4(0)
    for n in range(len(terms) - 2, -1, -1):
        term = f4(terms[n])
        for i in range(len(re)):
            a, b = out_re[i], out_im[i]
            out_re[i], out_im[i] = a * re[i] - b * im[i] + term, a * im[i] + b * re[i]


@vectorised
def power_law_factors(model: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Write rows 0 to 3 of `out`: w (B / |w|)^t and the series' argument, each as two reals."""
    e1, e2, t = f4(model[m.E1]), f4(model[m.E2]), f4(model[m.GAMMA] - 1)
    log_b = f4(math.log(model[m.THETA_E]) + 0.5 * math.log(1 - e1 * e1 - e2 * e2))
    x0, y0 = f4(model[m.X]), f4(model[m.Y])
    scaled_x, scaled_y, re, im = out[0], out[1], out[2], out[3]
    for i in range(len(x)):
        dx, dy = x[i] - x0, y[i] - y0
        wx, wy = dx - e1 * dx - e2 * dy, dy + e1 * dy - e2 * dx
        scaled_x[i], scaled_y[i], re[i] = wx, wy, log(wx * wx + wy * wy + f4(1e-12))
    for i in range(len(x)):
        re[i] = exp(t * (log_b - f4(0.5) * re[i]))
    for i in range(len(x)):
        wx, wy, scale = scaled_x[i], scaled_y[i], re[i]
        inverse = f4(1) / (wx * wx + wy * wy + f4(1e-12))
        c, s = (wx * wx - wy * wy) * inverse, f4(2) * wx * wy * inverse
        scaled_x[i], scaled_y[i] = wx * scale, wy * scale
        re[i], im[i] = -(e1 * c + e2 * s), e2 * c - e1 * s


@vectorised
def shoot(model: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where rays through (x, y) land, in arcsec from the source. theta_E = 0 means no lens."""
    x0, y0 = f4(model[m.X]), f4(model[m.Y])
    if model[m.THETA_E] == 0:
        return x - x0, y - y0
    terms = m.series(model, 1e-4)
    g1, g2 = f4(model[m.GAMMA1]), f4(model[m.GAMMA2])
    sx, sy = f4(model[m.SOURCE_X]), f4(model[m.SOURCE_Y])
    source_x, source_y = np.empty_like(x), np.empty_like(x)
    work = np.empty((6, _BLOCK), f4)
    scaled_x, scaled_y, re, im = work[0], work[1], work[4], work[5]
    for start in range(0, len(x), _BLOCK):
        part = slice(start, start + _BLOCK)
        block_x, block_y = x[part], y[part]
        out_x, out_y = source_x[part], source_y[part]
        power_law_factors(model, block_x, block_y, work)
        power_series(terms, work[2, : len(block_x)], work[3], re, im)
        for i in range(len(block_x)):
            out_x[i] = (f4(1) - g1) * (block_x[i] - x0) - g2 * (block_y[i] - y0) - sx
            out_x[i] -= scaled_x[i] * re[i] - scaled_y[i] * im[i]
        for i in range(len(block_x)):
            out_y[i] = (f4(1) + g1) * (block_y[i] - y0) - g2 * (block_x[i] - x0) - sy
            out_y[i] -= scaled_x[i] * im[i] + scaled_y[i] * re[i]
    return source_x, source_y


@vectorised
def sersic_constants(shape: np.ndarray) -> tuple[float, float]:
    """b_n, and the log of the central brightness (arcsec^-2) at unit flux, for (R, n, e1, e2)."""
    radius, n = shape[0], shape[1]
    b = 1.9992 * n - 0.3271
    return b, 2 * n * math.log(b) - math.log(2 * math.pi * n * radius**2) - math.lgamma(2 * n)


@vectorised
def sersic(shape: np.ndarray, x: np.ndarray, y: np.ndarray, core: float) -> np.ndarray:
    """A unit-flux Sersic profile (arcsec^-2) of shape (R, n, e1, e2), softened within `core`."""
    b, log_peak = sersic_constants(shape)
    e1, e2 = f4(shape[2]), f4(shape[3])
    half_index = f4(0.5 / shape[1])
    inverse = f4(1 / (shape[0] ** 2 * (1 - e1 * e1 - e2 * e2)))
    soft = f4((core / shape[0]) ** 2)
    out = np.empty_like(x)
    for i in range(len(x)):
        wx, wy = x[i] - e1 * x[i] - e2 * y[i], y[i] + e1 * y[i] - e2 * x[i]
        out[i] = log((wx * wx + wy * wy) * inverse + soft)
    for i in range(len(x)):
        out[i] = exp(half_index * out[i])
    for i in range(len(x)):
        out[i] = exp(f4(log_peak) - f4(b) * out[i])
    return out
