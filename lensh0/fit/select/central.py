"""The faint images of the quasar that a lens makes near the centres of its deflectors."""

import numpy as np

from lensh0.fit.select import companions
from lensh0.model.deflectors import POWER_LAW, inverse_magnification, newton_step
from lensh0.model.lens import Lens
from lensh0.model.parameters import Parameter, position

_STARTS = np.outer(np.geomspace(0.01, 0.6, 7), np.exp(2j * np.pi * np.arange(8) / 8)).ravel()
_STEPS, _CONVERGED = 40, 1e-6  # of Newton's method, and its last step in arcsec
_DETECTABLE = 5.0  # sigma of a point source's flux
_POSITION = 0.02  # arcsec along each axis by which the image may lie from the model's


def further_images(lens: Lens) -> tuple[np.ndarray, np.ndarray]:
    """The model's images (n,) besides the listed quasars, in arcsec, and their fluxes (n,).

    Each flux is a share of the listed quasars' sum. An image that outshines a listed one would have
    been seen, so it is a fault of the model, as multipoles can make beside a cusp, and is left out.
    """
    p, mass, quasars = lens.parameters, lens.mass, lens.quasars()
    centres = np.array([p.point(member.centre) for member in mass.members])
    z = (centres[:, None] + p.get(POWER_LAW, "theta_E") * _STARTS).ravel()
    for _ in range(_STEPS):
        rays = mass.near_images(p, z[None])
        step, room = (
            newton_step(rays.miss, rays.derivatives)[0],
            np.abs(z - centres[:, None]).min(0),
        )
        z = z + step * np.minimum(1, room / 3 / (np.abs(step) + 1e-30))
    z = z[(np.abs(step) < _CONVERGED) & (np.abs(z - quasars[:, None]).min(0) > 0.2)]
    z = z[np.unique(z.round(3), return_index=True)[1]]
    rays = mass.near_images(p, np.r_[quasars, z][None])
    magnifications = 1 / np.abs(inverse_magnification(rays.derivatives)[0])
    listed, further = np.split(magnifications, [len(quasars)])
    return z[further < listed.min()], further[further < listed.min()] / listed.sum()


def with_central_images(lens: Lens, reserved: list[str]) -> Lens:
    """With a point source wherever the model has a further image that a band could show.

    Its flux is free, since a galaxy's core or a black hole changes it greatly. `reserved` names are
    not used.
    """
    for z, share in zip(*further_images(lens), strict=True):
        for i, band in enumerate(lens.bands):
            p, imaging = lens.parameters, band.imaging
            place = band.from_lens_frame(p, complex(z))
            flux = share * sum(p.get(block, "flux") for block in band.quasars)
            variance = imaging.variance[imaging.pixel_at(place.real, place.imag)]
            seen = flux > _DETECTABLE * np.sqrt(variance / np.sum(imaging.kernel**2))
            if seen and all(abs(p.point(x) - place) > imaging.fwhm for x in band.stars.values()):
                name = companions.new_name(lens, "E", reserved)
                lens = companions.with_star(lens, i, name, place, flux)
                block, own = lens.bands[i].stars[name], Parameter(flux, flux, 0)
                p = lens.parameters.add(block, **position(place, _POSITION), flux=own)
                lens = lens.replace(parameters=p)
    return lens
