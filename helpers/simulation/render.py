"""Noiseless images of lenses: lens light, lensed host and quasars."""

import math
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from helpers.compilation import f4, vectorised
from helpers.lensing import model as m
from helpers.simulation import quadrature
from helpers.simulation.instrument import Instrument, flux
from helpers.simulation.prior import per_image
from helpers.simulation.quadrature import Grid
from helpers.simulation.rays import exp, sersic

PARTS = ("light", "host", "quasar")
_CHUNK = 16  # images whose Fourier transforms fit the cache together
_CLUMPS = 6  # in a clumpy host
_DRIZZLE_SHIFT = 0.002  # arcsec rms by which a varied instrument misplaces each quasar


class Scenes(NamedTuple):
    """What the sky of n lenses holds. Fluxes are in e-/s and lengths in arcsec."""

    models: np.ndarray  # (n, 11)
    light: np.ndarray  # (n, 5): R, n, e1, e2, flux
    host: np.ndarray  # (n, 5), before lensing
    clumps: np.ndarray  # (n, k, 4): x, y from the host's centre, width, flux
    quasars: np.ndarray  # (n, 4, 3): x, y, flux; zero flux where there is no image


def default_device() -> torch.device:
    """The device that LENSH0_DEVICE names, or else the GPU if there is one that torch can use."""
    name = os.environ.get("LENSH0_DEVICE") or ("cuda" if torch.cuda.is_available() else "cpu")
    return _working(name)


@cache
def _working(name: str) -> torch.device:
    try:
        torch.fft.rfft(torch.ones(4, device=name) + 1).cpu()
    except Exception as error:  # torch raises many types for a device that it cannot use
        cause = str(error).strip().partition("\n")[0]
        advice = "using the CPU. Set LENSH0_DEVICE=cpu to skip this trial"
        warnings.warn(f"cannot compute on {name!r} ({cause}); {advice}", stacklevel=3)
        return torch.device("cpu")
    return torch.device(name)


def _galaxies(lenses: pd.DataFrame, suffix: str) -> np.ndarray:
    """(n, 5): R, n, e1, e2 and the flux of each lens's "light" or "source"."""
    shape = [lenses[f"{name}_{suffix}"] for name in ("R", "n", "e1", "e2")]
    return np.column_stack([*shape, flux(lenses[f"mag_{suffix}"].to_numpy())])


def scenes(lenses: pd.DataFrame, parts: tuple[str, ...] = PARTS) -> Scenes:
    """The arrays that describe rows of `draw_lenses`, with only the named parts alight."""
    if not set(parts) <= set(PARTS):
        raise ValueError(f"parts must be among {PARTS}, not {parts}")
    light, host = _galaxies(lenses, "light"), _galaxies(lenses, "source")
    brightness = np.abs(per_image(lenses, "mu")) * per_image(lenses, "microlensing")
    brightness *= flux(lenses["mag_quasar"].to_numpy())[:, None]
    for part, fluxes in (("light", light[:, 4]), ("host", host[:, 4]), ("quasar", brightness)):
        if part not in parts:
            fluxes[:] = 0
    share = lenses["clumpiness"].to_numpy().clip(0, 1)
    clumps = np.zeros((len(lenses), _CLUMPS if share.any() else 0, 4))
    for i in np.flatnonzero(share):
        rng = np.random.default_rng(int(lenses["seed"].iat[i]))
        clumps[i, :, :2] = rng.normal(0, 0.7 * host[i, 0], (_CLUMPS, 2))
        clumps[i, :, 2] = rng.uniform(0.03, 0.15, _CLUMPS)
        clumps[i, :, 3] = rng.dirichlet(np.ones(_CLUMPS)) * share[i] * host[i, 4]
    host[:, 4] *= 1 - share
    quasars = np.stack([per_image(lenses, "x"), per_image(lenses, "y"), brightness], -1)
    models = np.column_stack([lenses[name] for name in m.PARAMETERS])
    return Scenes(models, light, host, clumps, np.nan_to_num(quasars))


@vectorised
def unlensed(model: np.ndarray) -> np.ndarray:
    """The model whose source plane is the sky itself, about the lens centre."""
    plain = np.zeros_like(model)
    plain[m.X], plain[m.Y] = model[m.X], model[m.Y]
    return plain


@vectorised
def depth_for(total_flux: float) -> int:
    """Finer lattices that keep a cusp's error under the 2-orbit noise. Each divides it by three."""
    return min(max(math.ceil(math.log(max(total_flux, 1.0) / 3) / math.log(3)), 1), 6)


@vectorised
def _galaxy(model: np.ndarray, galaxy: np.ndarray, clumps: np.ndarray, grid: Grid) -> tuple:
    """Its quadrature, and the flux (e-/s) at each point."""
    points = quadrature.sample(model, grid, depth_for(galaxy[4]) if grid.samples > 1 else 0)
    x, y, area = points.source_x, points.source_y, points.area
    values = sersic(galaxy, x, y, points.core)
    total = f4(galaxy[4])
    for i in range(len(x)):
        values[i] *= total * area[i]
    for clump in clumps:
        if clump[3] > 0:
            x0, y0 = f4(clump[0]), f4(clump[1])
            rate = f4(-0.5 / clump[2] ** 2)
            peak = f4(clump[3] / (2 * math.pi * clump[2] ** 2))
            for i in range(len(x)):
                values[i] += peak * area[i] * exp(rate * ((x[i] - x0) ** 2 + (y[i] - y0) ** 2))
    return points, values


@vectorised
def _spread_scenes(sky: Scenes, grid: Grid, host_grid: Grid) -> np.ndarray:
    out = quadrature.blank(grid, len(sky.models))
    lattice = ((grid.size + 2 * grid.margin - 1) * grid.samples + 1) ** 2
    for i, model in enumerate(sky.models):
        rays, host = _galaxy(model, sky.host[i], sky.clumps[i], host_grid)
        if sky.light[i, 4] > 1e-3:
            points, light = _galaxy(unlensed(model), sky.light[i], sky.clumps[i, :0], grid)
            for k in range(lattice):  # which the two share, so that it is spread only once
                host[k] += light[k]
            for k in range(lattice, len(light)):
                if light[k] != 0:
                    quadrature.spread_point(points.x[k], points.y[k], light[k], grid, out[i])
        quadrature.spread(rays, host, host_grid, out[i])
        for x, y, brightness in sky.quasars[i]:
            quadrature.spread_point(x, y, brightness, grid, out[i])
    return out


@lru_cache(maxsize=1)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads that outlive a call, since new ones start slowly. A forked process needs its own."""
    return ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,))


def render_scenes(sky: Scenes, psfs: torch.Tensor, choice: np.ndarray, grid: Grid) -> np.ndarray:
    """Images (n, size, size) in e-/s, each through the `transfer` psfs[choice[i]].

    Rays are traced on torch's number of threads, and convolved on the device of `psfs`.
    """
    images = np.empty((len(choice), grid.size, grid.size), f4)
    psfs = psfs.mT.contiguous().mT  # column by column in memory, as `convolve` reads them
    host_grid = grid._replace(window=3.0, quick=True)

    def work(start: int) -> None:
        part = slice(start, start + _CHUNK)
        layers = _spread_scenes(Scenes(*(array[part] for array in sky)), grid, host_grid)
        psf = psfs if len(psfs) == 1 else psfs[torch.from_numpy(choice[part])]
        images[part] = quadrature.convolve(layers, psf, grid).cpu().numpy()

    threads = torch.get_num_threads()
    try:
        list(_pool(threads, os.getpid()).map(work, range(0, len(images), _CHUNK)))
    finally:
        torch.set_num_threads(threads)
    return images


@lru_cache(maxsize=2)
def _computed_transfers(instrument: Instrument, grid: Grid) -> torch.Tensor:
    return quadrature.transfer(instrument.kernels(), grid)


def render(
    lenses: pd.DataFrame, instrument: Instrument | None = None, parts: tuple[str, ...] = PARTS
) -> np.ndarray:
    """Noiseless images (n, size, size) in e-/s of rows of `draw_lenses`."""
    instrument = instrument or Instrument()
    grid = Grid(instrument.size, instrument.pixel_scale, 2 if instrument.sampling == "fine" else 1)
    if instrument.psf:  # the file may have changed, so it is read each time
        psfs = quadrature.transfer(instrument.kernels(), grid)
    else:
        psfs = _computed_transfers(instrument, grid)
    psfs = psfs.to(default_device())
    sky = scenes(lenses, parts)
    seeds = lenses["seed"].to_numpy().astype(np.int64)
    if instrument.varied:
        for quasars, seed in zip(sky.quasars, seeds, strict=True):
            quasars[:, :2] += np.random.default_rng([seed, 1]).normal(0, _DRIZZLE_SHIFT, (4, 2))
    return render_scenes(sky, psfs, seeds % len(psfs), grid)
