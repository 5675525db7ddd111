"""The other models that the data allow, each converged from the baseline's solution.

The evidence cannot choose between grids for the host, since none of them is true, so they share
their weight equally. A freer PSF or a mask gains that weight if it moves the result. Whether an
object has mass is a question that the evidence can answer, so that reading is weighted by its odds.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lensh0.fit.select.basis import USUAL_GRID, HostGrid, on_new_basis, with_free_grid
from lensh0.fit.solve.evidence import log_odds_of_no_mass
from lensh0.fit.solve.normal_equations import LinearTerms
from lensh0.fit.solve.optimise import Optimum
from lensh0.fit.solve.rounds import (
    Solution,
    follow,
    slope_and_potential_moments,
    slope_and_potentials,
    solve,
    with_noise,
)
from lensh0.model.lens import Lens
from lensh0.model.parameters import FIXED, Parameter
from lensh0.model.psf_corrections import PsfModes, PsfPixels, QuasarPixels

BASELINE = "baseline"
# Other grids for the host. Each model has its own regularisation and its own noise.
GRIDS = {
    "turned grid": HostGrid(2**0.5 * USUAL_GRID.spacing, np.pi / 4),
    "coarser grid": HostGrid(2 * USUAL_GRID.spacing, 0.0),
}
_CONVERGED, _ADAPTING = 0.3, 4  # sigma and rounds, as in `solve`
_FREER = 2.5  # factor on the standard deviations of a prior
_CORE = 1.0  # radius of a mask on a quasar, in the PSF's FWHM; the lens's centre gets twice that
_SIGNIFICANT = 1.5  # sigma of a shift at which a freer model gets half of the full weight
_LEAST_NOISE, _LEAST_WEIGHT = 0.05, 0.02  # shares of the baseline's variance, and of its weight
_MOST_READINGS = 3  # objects that are also fitted without their mass
_NEGLIGIBLE = 0.02  # share of a variance that a reading must add to be fitted

Change = tuple[Lens, list[LinearTerms]]


class Alternative(NamedTuple):
    """One converged model, and its weight among the others up to a factor."""

    name: str
    weight: float
    optimum: Optimum
    last_move: float  # sigma, as in `Solution`


def _with_freer_psf(solution: Solution) -> Change:
    """With wider priors on every correction to the PSF."""
    lens = solution.optimum.lens
    terms = []
    for i, (band, band_terms) in enumerate(zip(lens.bands, solution.terms, strict=True)):
        std = band.prior_std.copy()
        for _, rows in band.terms(PsfModes, PsfPixels, QuasarPixels):
            std[rows] *= _FREER
        lens = lens.with_band(i, prior_std=std)
        terms.append(band_terms.with_prior(std))
    return lens, terms


def _with_cores_masked(solution: Solution) -> Change:
    """With the cores of the quasars and the centre of the lens galaxy left out."""
    lens = solution.optimum.lens
    terms = []
    for i, (band, band_terms) in enumerate(zip(lens.bands, solution.terms, strict=True)):
        places, radius = band.imaging.places, _CORE * band.imaging.fwhm
        near = (np.abs(places - lens.quasars(i)[:, None]) < radius).any(0)
        near |= np.abs(places - lens.parameters.point(band.galaxies[0].centre)) < 2 * radius
        columns = np.vstack(
            [band_terms.dense[:, near], band_terms.thin[:, near].toarray()], dtype=float
        )
        terms.append(replace(band_terms, gram=band_terms.gram - columns @ columns.T))
        lens = lens.with_band(i, variance=np.where(near, np.inf, band.variance))
    return lens, terms


def _without_mass(solution: Solution, name: str) -> Change:
    """With a companion's Einstein radius held at zero."""
    lens = solution.optimum.lens
    p = lens.parameters.add(f"{name} mass", theta_E=Parameter(0, FIXED))
    return lens.replace(parameters=p), solution.terms


def _on_grid(base: Optimum, grid: HostGrid) -> Lens:
    """With all the linear terms chosen anew, the host's on another grid, and fitted once."""
    return with_free_grid(with_noise(*on_new_basis(base.lens, base.renderings, grid=grid)))


def _doubtful_masses(optimum: Optimum) -> list[tuple[str, float]]:
    """The companions whose having no mass would add most to the uncertainties, and its odds.

    The odds are at most even. Only the baseline's reading is tried with other grids and masks, and
    their scatter must not be lost.
    """
    p, covariance = optimum.lens.parameters, optimum.covariance
    jacobian = slope_and_potentials(optimum.lens)[1]
    with_parameters = jacobian @ covariance  # (k, n): their covariance with each parameter
    variances = (with_parameters * jacobian).sum(1)
    effects = []
    for name, log_odds in log_odds_of_no_mass(optimum).items():
        row = p.row(f"{name} mass", "theta_E")
        odds = float(np.exp(min(log_odds, 0)))
        shifts = with_parameters[:, row] * p.values[row] / covariance[row, row]
        added_variance = odds / (1 + odds) ** 2 * (shifts**2 / variances).max()
        effects.append((added_variance, name, odds))
    chosen = sorted(effects, reverse=True)[:_MOST_READINGS]
    return [(name, odds) for effect, name, odds in chosen if effect > _NEGLIGIBLE]


def _weight_beyond_noise(base: Optimum, other: Optimum) -> float:
    """From 0 to 1, for an `other` model that trusts fewer of the data than the baseline does.

    Noise alone parts two such models by the difference of their variances (Hausman 1978). Unless
    gamma or a potential moves by more than that, the other model would only widen the result.
    """
    base_means, base_variances = slope_and_potential_moments(base)
    other_means, other_variances = slope_and_potential_moments(other)
    noise = np.maximum(other_variances - base_variances, _LEAST_NOISE * base_variances)
    excess = np.max((other_means - base_means) ** 2 / noise) / _SIGNIFICANT**2
    return max(float(excess**2 / (1 + excess**2)), _LEAST_WEIGHT)


def alternatives(
    solution: Solution, starts: Mapping[str, Lens], solved: bool
) -> Iterator[Alternative]:
    """The models besides a solved baseline, whose own weight is 1. A rigid fit has none.

    Those of GRIDS begin at any `starts` of their names, whose hyperparameters stay if they are
    already `solved`. The solution's `terms` are used up, since they are large.
    """
    if not solution.terms:
        return
    base = solution.optimum
    total = 1.0 + len(GRIDS)
    for name, change in (("freer PSF", _with_freer_psf), ("cores masked", _with_cores_masked)):
        other, move = follow(base.renderings, *change(solution))
        weight = _weight_beyond_noise(base, other)
        total += weight
        yield Alternative(name, weight, other, move)
    for name, odds in _doubtful_masses(base):
        other, move = follow(base.renderings, *_without_mass(solution, name))
        yield Alternative(f"{name} without mass", odds * total, other, move)
    solution.terms.clear()
    for name, grid in GRIDS.items():
        adapting = 0 if solved and name in starts else _ADAPTING
        found = solve(starts.get(name) or _on_grid(base, grid), _CONVERGED, adapting)
        found.terms.clear()
        yield Alternative(name, 1.0, found.optimum, found.last_move)
