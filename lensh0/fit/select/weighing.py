"""Weigh the objects whose light leaves their nature open, by how they bend the ring.

A blob on the ring may be a knot of the host, and a compact satellite looks like a star.
"""

import logging

import numpy as np
from scipy import special

from lensh0.fit.priors import COMPANION_SCATTER, HAS_MASS
from lensh0.fit.select import companions
from lensh0.fit.select.central import further_images
from lensh0.fit.select.detection import Blob
from lensh0.fit.solve.evidence import DECISIVE, log_det_gradient, log_odds_of_no_mass
from lensh0.fit.solve.normal_equations import Equations, LinearTerms, inverse
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.deflectors import POWER_LAW
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

log = logging.getLogger(__name__)
_MOST = 8  # objects that are weighed
_BLOB_REACH, _STAR_REACH = 1.4, 2.5  # Einstein radii; further out a mass only mends other misfits
_UNLIKELY = 0.15  # the probability below which a reading of an object is not followed further


def _masses(lens: Lens, terms: list[LinearTerms], places: list[complex]) -> list[tuple]:
    """The theta_E (arcsec) that a sphere would get alone at each place, and its variance."""
    n = len(lens.parameters.values)
    for j, place in enumerate(places):
        lens = lens.replace(parameters=lens.parameters.add(f"{j} centre", **position(place, 1e-3)))
        lens = companions.with_mass(lens, str(j), f"{j} centre", Parameter(0, 10))
        lens = lens.replace(parameters=lens.parameters.set(f"{j} mass", theta_E=0))
    renderings = lens.render(jacobian=True)
    lens = lens.replace(log_det_gradient=log_det_gradient(lens, renderings, terms))
    (hessian, gradient), masses = Equations.of(lens, renderings, terms).constrained(), []
    for j in range(len(places)):
        rows = np.r_[:n, lens.parameters.row(f"{j} mass", "theta_E")]
        covariance = inverse(hessian[np.ix_(rows, rows)])[0][-1]
        masses.append((covariance @ gradient[rows], covariance[-1]))
    return masses


def with_weighed(lens: Lens, terms: list[LinearTerms], doubtful: list[Blob]) -> Lens | None:
    """With mass for the star or `doubtful` blob of the first band that shows it best, if any.

    A star's light is beyond doubt, so it gets a mass where that is at all likely, and the posterior
    keeps both readings. A blob may be a mere fault of the model, and needs decisive evidence.
    """
    p, band = lens.parameters, lens.bands[0]
    known = np.array([p.point(galaxy.centre) for galaxy in band.galaxies])
    images = further_images(lens)[0]  # which have no mass
    radius, light = p.get(POWER_LAW, "theta_E"), companions.flux_of(lens, band.galaxies[0])
    stars = {Blob(p.point(b), 0.0, p.get(b, "flux")): name for name, b in band.stars.items()}
    blobs = [
        blob
        for blob in (*stars, *doubtful)
        if abs(blob.place - known[0]) < radius * (_STAR_REACH if blob in stars else _BLOB_REACH)
        and np.abs(known - blob.place).min() > 0.25
        and np.abs(images - blob.place).min(initial=np.inf) > band.imaging.fwhm
        and blob.flux > 0
    ][:_MOST]
    if not blobs:
        return None
    gains, chances = {}, dict.fromkeys(blobs, HAS_MASS["blend"])
    for blob in stars:
        chances[blob] = HAS_MASS["inner point" if abs(blob.place - known[0]) < radius else "point"]
    for blob, (mass, variance) in zip(
        blobs, _masses(lens, terms, [blob.place for blob in blobs]), strict=True
    ):
        expected = radius * (2 * blob.flux / light) ** 0.5  # a blob's flux lacks the wings
        spread = variance + (COMPANION_SCATTER * expected) ** 2
        gain = (
            mass**2 / variance - (mass - expected) ** 2 / spread + np.log(variance / spread)
        ) / 2
        middle = (mass * (spread - variance) + expected * variance) / spread
        gain += special.log_ndtr(
            middle / np.sqrt(variance * (1 - variance / spread))
        )  # no mass < 0
        log.debug(
            "%s weighs %.3f of %.3f: gain %.1f", np.round(blob.place, 2), mass, expected, gain
        )
        if blob in stars:
            gain += special.logit(chances[blob]) - special.logit(_UNLIKELY)
        else:
            gain = gain - 2 * DECISIVE if mass > 0.15 * expected else 0
        if gain > 0:
            gains[blob] = gain
    if not gains:
        return None
    blob = max(gains, key=gains.__getitem__)
    lens = companions.without_star(lens, stars[blob]) if blob in stars else lens
    lens = companions.with_galaxy(lens, 0, companions.new_name(lens, "C"), blob)
    return companions.with_mass_of(lens, 0, lens.bands[0].galaxies[-1], chances[blob])


def without_empty_masses(lens: Lens, optimum: Optimum, listed: list[str]) -> Lens:
    """With those found objects left as light alone whose mass `optimum` rules out.

    What is left of such a mass is small, so it hardly matters on which side of the limit one falls.
    """
    p = optimum.lens.parameters
    for name, log_odds in log_odds_of_no_mass(optimum).items():
        row = p.rows[f"{name} mass"].start
        small = p.values[row] < companions.SMALL * p.priors[0, row]
        if name not in listed and small and special.expit(-log_odds) < _UNLIKELY:
            lens = companions.without_mass(lens, name)
    return lens
