"""Whether a pixel fit can be trusted."""

import numpy as np
from scipy import ndimage

from helpers.lensing import model as m
from helpers.mixture import Mixture
from lensh0.fit.optimise import Optimum, Problem
from lensh0.model.layout import MODEL

_TOLERANCE = 0.1  # share of a pixel's light that the model may miss
_MAX_CHI2, _MAX_BLOB, _MAX_PULL, _MIN_DETECTION = 3.0, 7.0, 6.0, 3.0
_MAX_SHORTFALL = 1.0
_MAX_OFFSET = 0.25  # arcsec between a quasar and its place in the catalogue
# A host field at its widest has run out of freedom, and then gives too shallow a slope.
_MAX_WIDTHS = {"light_field": 0.5, "quasar_shapes": 0.3, "host_field": 0.59}


def misfit(problem: Problem, optimum: Optimum, stated: np.ndarray) -> str:
    """Why the model does not describe the pixels, or "". `stated` is the observer's variance."""
    model, size = problem.model, problem.model.grid.size
    fluxes, places = (optimum.x[model.blocks[name]] for name in ("flux", "positions"))
    if (fluxes < _MIN_DETECTION * np.diag(optimum.covariance)[model.blocks["flux"]] ** 0.5).any():
        return "no quasar is detected at one of the catalogue's positions"
    offset = np.hypot(*(places.reshape(-1, 2) - problem.positions).T).max()
    if offset > _MAX_OFFSET:
        return f'a quasar lies {offset:.2f}" from its position in the catalogue'
    image, good = optimum.rendering.total, np.isfinite(stated)
    pulls = (problem.data - image) / np.sqrt(stated + (_TOLERANCE * image) ** 2)
    chi2 = float(np.mean(pulls[good] ** 2))
    smooth = ndimage.gaussian_filter(pulls.reshape(size, size), 1.0) * 2 * np.pi**0.5
    row, column = np.unravel_index(np.abs(smooth).argmax(), smooth.shape)
    blob = abs(smooth[row, column]) / max(1, 1.48 * np.median(np.abs(smooth)))
    if blob > _MAX_BLOB:
        x, y = (np.array([column, row]) - (size - 1) / 2) * model.grid.pixel_scale
        return f'the model misses light by {blob:.0f} sigma at ({x:.1f}", {y:.1f}") in the cutout'
    # The errors of the fit hold only if its own variance covers the residuals.
    chi2 = max(chi2, np.mean(((problem.data - image) ** 2 / problem.variance)[good]))
    if chi2 > _MAX_CHI2:
        return f"the model does not fit the pixels (reduced chi-square {chi2:.1f})"
    for name, limit in _MAX_WIDTHS.items():
        if problem.widths.get(name, 0) > limit:
            return f"the fit needs implausibly large corrections ({name.replace('_', ' ')})"
    if optimum.shortfall > _MAX_SHORTFALL:
        return "the fit did not converge"
    return ""


def disagreement(optimum: Optimum, network: Mixture) -> str:
    """Which mass parameter the fit and the network disagree on, or ""."""
    error = np.sqrt(np.diag(optimum.covariance)[MODEL] + network.std**2)
    pulls = np.abs(optimum.x[MODEL] - network.mean) / error
    worst = m.GAMMA1 + int(pulls[m.GAMMA1 :].argmax())
    if pulls[worst] > _MAX_PULL:
        return f"fit and network differ by {pulls[worst]:.0f} sigma in {m.PARAMETERS[worst]}"
    return ""
