"""From one observation to the network's posterior, and the reasons not to trust it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from helpers.lensing.model import PARAMETERS
from helpers.mixture import Mixture
from lensh0.fit.prepare.first_psf import guessed_psf, too_wide_to_guess
from lensh0.inputs.images.cutouts import binned, crop
from lensh0.inputs.observation import Observation
from lensh0.model.image_data import as_complex
from lensh0.network import survey_checks as checks
from lensh0.network.features.inputs import network_inputs
from lensh0.network.features.neighbours import neighbour_doubts
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.features.stamps import RING, SIDE, fwhm_of, stamp_of
from lensh0.network.resnet import Chances, TelescopeNetwork

_ROUGH = 1.0  # stamp pixels; positions that were further off than this are measured first
_FINEST = 0.03  # arcsec: the finest pixels that the network was trained on


class Answer(NamedTuple):
    """All that the network says of a lens."""

    cutout: Observation  # in whose frame the rest is
    fit: QuickFit
    posterior: Mixture  # of the 11 parameters, and the k - 1 Fermat potentials less image A's
    chances: Chances
    doubts: tuple[str, ...]


def _ring_radius(observation: Observation) -> float:
    """Half of the quasars' widest separation, in arcsec."""
    places = as_complex(observation.positions)
    return np.abs(places - places[:, None]).max() / 2


def _coarsened(observation: Observation) -> Observation:
    """Binned, if its pixels are far finer than the network knows and than the stamp needs."""
    scale = observation.pixel_scale
    factor = min(_FINEST / scale, _ring_radius(observation) / (2 * RING * scale))
    if factor >= 2 and observation.psf is not None:
        factor = min(factor, fwhm_of(observation.psf) / 2)
    return binned(observation, int(factor)) if factor >= 2 else observation


def _cutout(observation: Observation) -> Observation:
    """The pixels that the stamp can reach."""
    scale = observation.pixel_scale
    side = 1.3 * SIDE * max(_ring_radius(observation) / RING, scale)
    if side > max(observation.image.shape) * scale:
        return observation
    return crop(observation, side, observation.positions.mean(0))


def _kernel(cutout: Observation) -> np.ndarray:
    if cutout.psf is not None:
        return cutout.psf
    side = max(cutout.image.shape) * cutout.pixel_scale
    return guessed_psf(crop(cutout, side))


def answer_of(observation: Observation, network: TelescopeNetwork, seed: int) -> Answer:
    """The network's posterior of one lens, with its doubts. The seed fixes the dropout.

    Raises LensFailure if the quick fit of the image fails.
    """
    observation = _coarsened(observation)
    cutout = _cutout(observation)
    kernel = _kernel(cutout)
    stamp = stamp_of(cutout, kernel)
    fit = QuickFit(stamp)
    if np.abs(fit.places - stamp.places).max() > _ROUGH:
        measured = (fit.places * stamp.scale + stamp.centre).view(float).reshape(-1, 2)
        centred = replace(cutout, positions=measured)
        kernel = _kernel(centred)
        fit = QuickFit(stamp_of(centred, kernel))
    posterior, chances = network.answer(network_inputs(fit), seed)
    doubts = [
        *checks.pixel_doubts(fit, as_complex(cutout.positions), complex(*cutout.origin)),
        *neighbour_doubts(observation, cutout, kernel, fit),
        *checks.prior_doubts(posterior.mean[: len(PARAMETERS)], chances, network.config.skies),
    ]
    if cutout.psf is None:
        doubts.append(too_wide_to_guess(fwhm_of(kernel) * cutout.pixel_scale))
    return Answer(cutout, fit, posterior, chances, tuple(doubt for doubt in doubts if doubt))
