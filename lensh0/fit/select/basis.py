"""Which linear terms a band gets: those that its pixels can measure, up to a budget."""

import math
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from helpers.compilation import f4
from lensh0.fit.priors import HOST_GRID_SIZE
from lensh0.fit.select.rough_noise import first_variance
from lensh0.fit.solve.normal_equations import LinearTerms
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.solve.rounds import refitted_round
from lensh0.model.band import Band, Rendering
from lensh0.model.corrections import psf_envelope, smooth_blocks
from lensh0.model.deflectors import CENTRE, HOST, POWER_LAW
from lensh0.model.host import HOST_GRID, HostPixels, SourceGrid, SourceScale, collect
from lensh0.model.image_data import ImageData
from lensh0.model.lens import Lens
from lensh0.model.linear_blocks import Layers, LinearBlock
from lensh0.model.parameters import Parameter
from lensh0.model.psf_corrections import PsfModes, PsfPixels, QuasarPixels

START = 0.05  # of `typical`: the width of a new block's prior
_DENSE_VALUES = 6e7  # in the host's images of one lens, at 8 bytes each
_HOST_TERMS, _SPECKLE_TERMS = 1500, (1200, 800)
_FURTHER_SOURCE = 0.3  # of the host's budget, for each further source
_SPIKE = 15.0  # the most by which a spike outshines the PSF's envelope
_UNDERSAMPLED = 2.6  # the PSF's FWHM in pixels
_SCALE_RAYS = np.outer(np.linspace(0.3, 1.9, 13), np.exp(2j * np.pi * np.arange(28) / 28)).ravel()
_FEW = 0.07  # of those budgets, for a first look
_HOST_CONTRAST, _PSF_ERROR = 0.12, 0.04  # expected, for deciding which terms can be measured


class HostGrid(NamedTuple):
    """The finest of the host's grids. Each further one is twice as coarse."""

    spacing: float  # in the PSF's FWHM
    angle: float  # of its rows from the x axis, radians


USUAL_GRID = HostGrid(0.25, 0.0)
_SHARING = 2.0  # spacings within which the host's nodes share a regularisation strength


def _best(score: np.ndarray, least: float, most: float) -> np.ndarray:
    """Which scores are above `least`, and among the `most` highest."""
    return score > max(least, np.sort(score, None)[::-1][min(int(most), score.size - 1)])


def _psf_level(imaging: ImageData, side: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The PSF's envelope at the nodes of a grid about its centre, and their radii in pixels."""
    nodes, envelope = (np.indices((side, side)) - side // 2) * spacing, psf_envelope(imaging)
    values = ndimage.map_coordinates(envelope, nodes + len(envelope) // 2, order=1, mode="nearest")
    return values, np.hypot(*nodes)


def _quasar_cores(band: Band, fluxes: dict[int, float]) -> list[LinearBlock]:
    """Each quasar's own core, and for an undersampled PSF what is finer than its pixels."""
    width = band.imaging.fwhm / band.imaging.scale
    step = max(1, int(width / 2.2))
    typical, radius = _psf_level(band.imaging, 2 * math.ceil(1.1 * width / step) + 3, step)
    used = radius <= max(1.1 * width, 1.5)
    blocks: list[LinearBlock] = [
        QuasarPixels("quasar cores", typical[used], None, used, step, {k: flux})
        for k, flux in fluxes.items()
    ]
    if width < _UNDERSAMPLED:
        typical, radius = _psf_level(band.imaging, 4 * math.ceil(1.5 * width) + 1, 0.5)
        nodes = np.argwhere(used := radius <= 1.5 * width)
        smoothing = np.exp(-0.5 * ((nodes[:, None] - nodes) ** 2).sum(-1))
        mixing = np.eye(len(nodes)) - smoothing / smoothing.sum(1, keepdims=True)
        blocks.append(
            QuasarPixels("PSF half pixels", typical[used], None, used, 0.5, fluxes, mixing)
        )
    return blocks


def _speckles(band: Band, r: Rendering, fluxes: dict[int, float], core: float) -> list[LinearBlock]:
    """Fine and coarse pixels of the PSF's wings, where they are bright or the quasars need them."""
    imaging, blocks, variance = band.imaging, list[LinearBlock](), first_variance(band, r)
    residual = imaging.data - r.total
    for block, rows in band.terms(QuasarPixels):
        if block.name == "PSF speckles":
            for k, flux in block.fluxes.items():
                residual = residual + flux * block.image(
                    imaging, block.table(band.coefficients[rows]), *r.scene.quasars[k, :2]
                )
    maps = [imaging.square(each) for each in (1 / variance, residual / variance)]
    for step, budget in zip((1.0, 2.0), _SPECKLE_TERMS, strict=True):
        side = 2 * int(0.6 * imaging.size / step) + 1
        typical, radius = _psf_level(imaging, side, step)
        cell = np.ones((1, 1)) if step == 1 else np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
        sums = [ndimage.correlate(each, cell, mode="constant") for each in maps]
        weights, pulls = np.zeros((2, len(fluxes), side, side))
        for k, flux in fluxes.items():
            centre = (r.scene.quasars[k, 1::-1] - imaging.axis[0]) / imaging.scale
            at = (np.indices((side, side)) - side // 2) * step + centre[:, None, None]
            weights[k], pulls[k] = (
                flux**n * ndimage.map_coordinates(m, at, order=1, mode="grid-constant")
                for n, m in zip((2, 1), sums, strict=True)
            )
        reach = np.sqrt(weights.sum(0)) + 1e-30  # the signal to noise of a unit coefficient
        seen = pulls.sum(0) / reach
        if not band.blocks:  # while the host is rough, only what shows without any one quasar
            seen = np.abs(
                (pulls.sum(0) - pulls) / np.sqrt(np.abs(weights.sum(0) - weights) + 1e-30)
            ).min(0)
        elif step == 1:
            seen -= ndimage.gaussian_filter(seen, 1.0)
        seen = np.sqrt((ndimage.gaussian_filter(seen**2, 1.2) - 1).clip(0))
        score = np.hypot(_PSF_ERROR / step * typical * reach, seen) * (radius > core)
        if (used := _best(score, 1.0, budget)).any():
            typical, places = (
                np.minimum(np.hypot(typical, 2 * seen / reach), _SPIKE * typical)[used],
                np.argwhere(used) / 2.0,
            )
            blocks.append(QuasarPixels("PSF speckles", typical, places, used, step, fluxes))
    return blocks


def _source_scale(lens: Lens, band: Band, r: Rendering, source: str) -> SourceScale:
    """From rays on circles about the lens, weighted by the ring's signal to noise."""
    p, imaging = lens.parameters, band.imaging
    ring = np.abs(r.host) / np.sqrt(imaging.variance + (0.1 * r.total) ** 2)
    places = p.point(CENTRE) + p.get(POWER_LAW, "theta_E") * _SCALE_RAYS
    seen = np.array([band.from_lens_frame(p, z) for z in places.tolist()])
    weights = imaging.interpolate(ring, seen) ** 1.5 * np.abs(_SCALE_RAYS) + 1e-30
    mass = lens.mass.towards(source)
    if source != HOST:  # the ring is mostly the host's
        radius = np.exp(p.get(band.sources[source], "ln_R")) + 0.05
        weights = 1 / (1 + np.abs(mass.trace(p, places[None]).miss[0] / radius) ** 6)
    return SourceScale.at(mass, p, places, weights)


def _host_pixels(
    lens: Lens, band: Band, r: Rendering, few: bool, grid_of: HostGrid, source: str
) -> list[LinearBlock]:
    """Grids from coarse to fine, with the nodes where a source is bright or poorly fitted.

    Each grid has a twin whose nodes lie between its own. One grid alone describes a feature best
    where it falls on a node, and so would hold the mass to wherever the fit had put that feature.
    """
    imaging, p, rays = band.imaging, lens.parameters, r.scene.rays[source]
    seen_at = rays.x + 1j * rays.y
    weight = rays.area * imaging.interpolate(1 / first_variance(band, r), seen_at)
    residual = imaging.interpolate(imaging.data - r.total, seen_at) / imaging.scale**2
    values = np.array([rays.area, r.source_fluxes[source], weight, weight * residual], f4)
    reach, scale = max(p.get(POWER_LAW, "theta_E"), 0.8), _source_scale(lens, band, r, source)
    if source != HOST:
        reach = min(reach, 0.15 + 3 * np.exp(p.get(band.sources[source], "ln_R")))
    learnt = [band.prior_std[rows] / block.typical for block, rows in band.host_pixels(source)]
    contrast = (
        np.clip(2 * np.median(np.concatenate(learnt)), 0.04, 0.3) if learnt else _HOST_CONTRAST
    )
    levels: list[tuple[SourceGrid, np.ndarray, np.ndarray]] = []
    finest = (2 if few else 1) * grid_of.spacing * max(imaging.fwhm, 1.5 * imaging.scale)
    spacings = finest * 2.0 ** np.arange(max(math.ceil(math.log2(0.45 * reach / finest)), 1))
    for spacing, between in product(spacings.tolist(), (0,) if few else (0, 1)):
        side = 2 * math.ceil(reach / spacing) + 3 + between
        grid = SourceGrid(spacing, side, scale, grid_of.angle)
        sums = collect(side, *grid.locate(rays.source_x, rays.source_y, p), values)
        area, flux, weights, pull = sums
        brightness = np.sqrt(
            ndimage.gaussian_filter((flux.clip(0) / (area.clip(0) + 1e-12)) ** 2, 0.7)
        )
        # The signal to noise of a unit coefficient, of which the PSF takes a share.
        sharp = np.sqrt(weights.clip(0) * 0.3) * imaging.scale + 1e-30
        along = np.maximum(area / (2.5 * spacing), spacing)  # a node's images are arcs this long
        shares = [length / np.hypot(length, 0.9 * imaging.fwhm) for length in (spacing, along)]
        sensitivity = sharp * np.sqrt(shares[0] * shares[1])
        seen = pull / (weights.clip(0) + 1e-30) * sharp * (area > 0.1 * spacing**2)
        seen = np.sqrt((ndimage.gaussian_filter(seen**2, 0.8) - 0.5).clip(0)) * bool(band.blocks)
        score = np.hypot(contrast * brightness * sensitivity, seen * sensitivity / sharp)
        nodes = np.indices((side, side)) - (side - 1) / 2
        score *= (np.hypot(*nodes) * spacing < reach) & (area > 0.05 * spacing**2)
        levels.append((grid, score, np.hypot(brightness, np.minimum(seen, 10) / sharp)))
    budget = min(
        _HOST_TERMS, imaging.size**2 / 5, _DENSE_VALUES / sum(b.imaging.size**2 for b in lens.bands)
    )
    budget *= 1 if source == HOST else _FURTHER_SOURCE
    scores = np.concatenate([score.ravel() for _, score, _ in levels])
    chosen = _best(scores, 0.7, _FEW * _HOST_TERMS if few else budget)
    least, blocks = scores[chosen].min(initial=np.inf), list[LinearBlock]()
    for grid, score, typical in levels:
        if (used := score >= least).any():
            nodes, own = np.argwhere(used), typical[used] / (1 if few else 2**0.5)
            places = (nodes - (grid.side - 1) / 2) / _SHARING
            edge = max(min(nodes.min(), grid.side - 1 - nodes.max()) - 2, 0)  # rays there see none
            inner, grid = slice(edge, grid.side - edge), replace(grid, side=grid.side - 2 * edge)
            blocks.append(HostPixels("host", own, places, grid, used[inner, inner]))
    return blocks


def with_basis(
    lens: Lens,
    renderings: list[Rendering],
    few: bool = False,
    only: int | None = None,
    grid: HostGrid = USUAL_GRID,
) -> Lens:
    """The lens with linear terms that suit its present fit. With `few`, only the main ones.

    A band that already has a basis passes on the strengths and coefficients of its smooth blocks.
    `only` names one band, and leaves the others alone. `grid` lays out the host's pixels.
    """
    for i, (band, r) in enumerate(zip(lens.bands, renderings, strict=True)):
        if only not in (None, i):
            continue
        blocks, core = smooth_blocks(band, lens.parameters, few)
        for source in band.lensed:
            blocks += _host_pixels(lens, band, r, few, grid, source)
        if not few:
            fluxes = dict(enumerate(r.scene.quasars[: len(band.quasars), 2].tolist()))
            blocks += _quasar_cores(band, fluxes) + _speckles(band, r, fluxes, core)
        old, std, values = list(band.terms(PsfModes, PsfPixels, Layers)), [], []
        for block in blocks:
            alike = (
                x for x in old if (x[0].name, len(x[0].typical)) == (block.name, len(block.typical))
            )
            if match := next(alike, None):
                old.remove(match)
            start = START * (2 if band.blocks else 1) * block.typical
            std.append(band.prior_std[match[1]] if match else start)
            values.append(band.coefficients[match[1]] if match else 0 * start)
        lens = lens.with_band(
            i,
            blocks=tuple(blocks),
            basis_at=lens.parameters,
            prior_std=np.concatenate(std),
            coefficients=np.concatenate(values),
        )
    return lens


def on_new_basis(
    lens: Lens, renderings: list[Rendering], local: bool = True, grid: HostGrid = USUAL_GRID
) -> tuple[Optimum, list[LinearTerms]]:
    """A first round of fitting, with linear terms that are chosen anew from `renderings`.

    The size of the host's grids is held. While their coefficients are still small, nothing would
    balance the log determinant's pull on it.
    """
    p = lens.parameters.without(HOST_GRID)
    renderings = [r._replace(scene=r.scene._replace(parameters=p)) for r in renderings]
    lens = with_basis(lens.replace(parameters=p), renderings, grid=grid)
    return refitted_round(lens, renderings, 4, local)


def with_free_grid(lens: Lens) -> Lens:
    """With the size of the host's grids as a parameter."""
    std, reach = HOST_GRID_SIZE
    p = lens.parameters.add(HOST_GRID, ln_size=Parameter(0, std, -reach, reach))
    return lens.replace(parameters=p)
