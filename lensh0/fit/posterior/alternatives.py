"""The error that comes from choosing one model among several reasonable ones."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lensh0.fit.solve.linear import BandEquations, Equations, LinearTerms, inverse
from lensh0.fit.solve.optimise import Optimum, mass_rows
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.host import HostPixels
from lensh0.model.parameters import Parameters
from lensh0.model.psf import PsfModes, PsfPixels, QuasarPixels

log = logging.getLogger(__name__)
_FREER = 2.5  # factor on the widths of a prior
_CORE = 1.0  # radius of a mask, in the PSF's FWHM


def _without_pixels(
    band: Band, r: Rendering, own: BandEquations, terms: LinearTerms, pixels: np.ndarray
) -> BandEquations:
    images = np.vstack([r.jacobian[:, pixels], (band.imaging.data - r.total)[pixels]])
    images *= band.variance[pixels] ** -0.5
    columns = np.vstack([terms.dense[:, pixels], terms.thin[:, pixels].toarray()], dtype=float)
    own = own._replace(plain=own.plain - images @ images.T, cross=own.cross - columns @ images.T)
    return own.under(band, replace(terms, gram=terms.gram - columns @ columns.T))


def _choices(optimum: Optimum, i: int, terms: LinearTerms) -> Iterator[tuple[str, BandEquations]]:
    """Band i's equations under each of some other reasonable models."""
    lens, r, own = optimum.lens, optimum.renderings[i], optimum.equations.bands[i]
    band, imaging = lens.bands[i], lens.bands[i].imaging
    finest = next(band.terms(HostPixels), (None, slice(0)))[1]
    scalings = {
        "a coarser host": ([finest], 1 / _FREER),
        "a freer host": ([rows for _, rows in band.terms(HostPixels)], _FREER),
        "a freer PSF": (
            [rows for _, rows in band.terms(PsfModes, PsfPixels, QuasarPixels)],
            _FREER,
        ),
    }
    for name, (blocks, factor) in scalings.items():
        widths = terms.widths.copy()
        for rows in blocks:
            widths[rows] *= factor
        yield name, own.under(band, terms.with_widths(widths))
    centre = np.array([lens.parameters.point(band.galaxies[0].centre)])
    for name, places, radius in (("quasars", lens.quasars(i), 1), ("lens's centre", centre, 2)):
        near = (np.abs(imaging.places - places[:, None]) < radius * _CORE * imaging.fwhm).any(0)
        yield f"a mask on the {name}", _without_pixels(band, r, own, terms, np.flatnonzero(near))


def scatter_of_models(optimum: Optimum, terms: list[LinearTerms]) -> np.ndarray:
    """The covariance (parameters, parameters) that the choice of model adds.

    Each choice moves the optimum by a step d, beyond what noise explains. The truth is taken to lie
    as far from either model as d / sqrt(2), independently for each choice. The step that the
    optimiser has left undone counts in full.
    """

    def solved(equations: Equations) -> tuple[np.ndarray, float]:
        """The Newton step, and gamma's variance."""
        hessian, gradient = equations.tied()
        covariance = inverse(hessian)[0]
        return covariance @ gradient, covariance[gamma, gamma]

    gamma, rows = optimum.lens.parameters.row(POWER_LAW, "gamma"), mass_rows(optimum.lens)
    usual, variance = solved(optimum.equations)
    room = usual[rows] @ inverse(optimum.covariance[np.ix_(rows, rows)])[0] @ usual[rows]
    total = np.outer(usual, usual) * min(1, optimum.shortfall / (room + 1e-30))  # less at a limit
    for choice in zip(*(_choices(optimum, i, own) for i, own in enumerate(terms)), strict=True):
        step, other = solved(replace(optimum.equations, bands=[own for _, own in choice]))
        shift = step - usual
        log.debug("%s moves gamma by %+.3f", choice[0][0], shift[gamma])
        # Noise alone parts two nested models by the difference of their variances (Hausman 1978).
        excess = max(0, 1 - abs(other - variance) / (shift[gamma] ** 2 + 1e-30))
        total += excess * np.outer(shift, shift) / 2
    return total


def scatter_of_rounds(optimum: Optimum, earlier: list[Parameters]) -> np.ndarray:
    """The covariance (parameters, parameters) of a fit's `earlier` rounds about its last.

    They had other grids for the host, other widths and another noise. Widths that have adapted to
    one mass model hold the fit there, so the Hessian alone understates how far it can move.
    """
    p, total = optimum.lens.parameters, np.zeros_like(optimum.covariance)
    for each in earlier:
        shift = np.concatenate([each[b] - p[b] if b in each.blocks else 0 * p[b] for b in p.blocks])
        total += np.outer(shift, shift) / len(earlier)
    return total
