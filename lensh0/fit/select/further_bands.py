"""A further band, and the frame that the quasars give it."""

import numpy as np

from helpers.failure import LensFailure
from helpers.simulation.prior import Prior
from lensh0.fit.prepare.first_mass import lens_centre
from lensh0.fit.select.start import new_band, with_fluxes
from lensh0.inputs.observation import Observation
from lensh0.model.image_data import ImageData, as_complex
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

_FRAME_MISFIT = 0.1  # arcsec rms by which two bands' catalogued positions may disagree


def _frame(own: np.ndarray, first: np.ndarray, mirrored: bool) -> tuple[complex, complex, float]:
    """Turn and shift that take points `own` to `first`, and the rms that they leave."""
    own = own.conj() if mirrored else own
    turn = np.vdot(own - own.mean(), first - first.mean())
    turn /= abs(turn)
    shift = first.mean() - turn * own.mean()
    return turn, shift, float(np.sqrt(np.mean(np.abs(turn * own + shift - first) ** 2)))


def with_band(
    lens: Lens, imaging: ImageData, cutout: Observation, handedness: int, prior: Prior
) -> Lens:
    """With one more band, whose frame follows from the quasars. `handedness` is the first's."""
    own, first, p = as_complex(cutout.positions), lens.quasars(), lens.parameters
    centre, name = p.point(lens.bands[0].galaxies[0].centre), f"band {len(lens.bands) + 1}"
    if len(own) == 4:
        mirrored = _frame(own, first, True)[2] < _frame(own, first, False)[2]
    elif handedness and cutout.handedness:
        mirrored = handedness != cutout.handedness
    else:  # two points do not tell a mirror image, but with the lens galaxy they may
        three = np.r_[own, lens_centre(imaging, own, prior)], np.r_[first, centre]
        mirrored = _frame(*three, True)[2] < _frame(*three, False)[2] - 0.02
    turn, shift, misfit = _frame(own, first, mirrored)
    if misfit > _FRAME_MISFIT:
        raise LensFailure(
            f'the quasars of band {cutout.name!r} miss those of the first by {misfit:.2f}" however '
            "it is turned; check its labels and its pixel scale"
        )
    frame = {"angle": Parameter(float(np.angle(turn)), 0.03), "ln_scale": Parameter(0, 0.003)}
    p = p.add(f"{name} frame", **position(shift, 0.1), **frame)
    centre = (centre - shift) / turn
    band, p = new_band(name, p, imaging, own, centre.conjugate() if mirrored else centre, prior)
    p = p.set(
        band.host, **dict(zip(("ln_R", "ln_n", "e1", "e2"), p[lens.bands[0].host], strict=False))
    )
    lens = lens.replace(parameters=p, bands=(*lens.bands, band))
    i = len(lens.bands) - 1
    return with_fluxes(lens.with_band(i, frame=f"{name} frame", mirrored=mirrored), i)[0]
