"""A mock's masses and sources, and its images. The realistic, deep and composite mocks share it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from helpers.simulation.quadrature import Samples
from lensh0.mocks.lens_equation import Iterate, newton
from lensh0.mocks.rendering import Renderer
from lensh0.model.deflectors import (
    CENTRE,
    HOST,
    POWER_LAW,
    SHEAR,
    SOURCE,
    Deflector,
    Deflectors,
    inverse_magnification,
    newton_step,
    source_block,
)
from lensh0.model.mass import MassPart, Multipole, Shear
from lensh0.model.parameters import Parameter, Parameters

_FAINTEST = 0.05  # magnification of an image that would be noticed
_FAINTEST_LISTED = 0.3  # magnification of an image that would have a delay
_MICROLENSING = 0.15  # rms of the logarithm of an image's flux
_ASTROMETRY = 0.001  # arcsec rms along each axis, by which substructure moves an image
_MULTIPOLES = {"third": 0.005, "fourth": 0.01}  # rms amplitudes, over theta_E

Blocks = dict[str, dict[str, float]]  # the values of parameters, by block and name


class Images(NamedTuple):
    """The k images of a point source, in order of arrival."""

    places: np.ndarray  # (k,) x + iy, arcsec
    magnifications: np.ndarray  # (k,) without their signs
    fermat: np.ndarray  # (k,) arcsec^2

    @property
    def is_double_or_quad(self) -> bool:
        """Whether there are two or four, and none is faint."""
        return len(self.places) in (2, 4) and self.magnifications.min() > _FAINTEST_LISTED

    @property
    def closest_pair(self) -> float:
        """The least distance between two of them, in arcsec."""
        gaps = np.abs(self.places - self.places[:, None])
        return gaps[np.triu_indices(len(gaps), 1)].min()

    @property
    def listed_positions(self) -> np.ndarray:
        """(k, 2) in arcsec, rounded as a catalogue has them."""
        return np.c_[self.places.real, self.places.imag].round(2)

    def brighter_than(self, magnification: float) -> "Images":
        """Those that are magnified by more than this."""
        return Images(*(values[self.magnifications > magnification] for values in self))

    def as_seen(self, flux: float, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """The places and fluxes (k,) for a source of `flux`, as substructure changes them."""
        k = len(self.places)
        fluxes = flux * self.magnifications * rng.lognormal(0, _MICROLENSING, k)
        return self.places + rng.normal(0, _ASTROMETRY, (k, 2)) @ [1, 1j], fluxes


class MockLens(NamedTuple):
    """Deflectors, with the true values of their parameters and of the sources' positions."""

    mass: Deflectors
    parameters: Parameters

    def with_source(self, name: str, offset: complex) -> "MockLens":
        """With a source at `offset` from the place where it would make the fullest ring.

        The offset's unit is theta_E (gamma - 1), since the caustics grow in proportion to that.
        """
        p = self.parameters
        theta_E, gamma = p.get(POWER_LAW, "theta_E"), p.get(POWER_LAW, "gamma")
        ring = p.point(CENTRE) + theta_E * np.exp(2j * np.pi * np.arange(24) / 24)
        place = self.mass.towards(name).trace(p, ring[None]).miss.mean()
        place += offset * theta_E * (gamma - 1)
        return MockLens(self.mass, p.set(source_block(name), x=place.real, y=place.imag))

    def images(self) -> Images:
        """Every image of the point source that would be noticed, within 2.6" along each axis."""
        mass, p = self
        axis = np.linspace(-2.6, 2.6, 131)
        lattice = (axis + 1j * axis[:, None]).reshape(1, -1)
        start = lattice[np.abs(mass.trace(p, lattice).miss) < 0.08]  # two spacings of the lattice

        def evaluate(z: np.ndarray) -> Iterate:
            miss, derivatives, fermat = mass.near_images(p, z[None])
            step = newton_step(miss, derivatives)
            return Iterate(miss[0], step[0], 1 / inverse_magnification(derivatives)[0], fermat[0])

        places, last = newton(evaluate, start, steps=25, longest=0.05)
        mu = np.abs(last.magnification)
        found = np.flatnonzero((np.abs(last.step) < 1e-8) & (mu > _FAINTEST))
        distinct = found[np.unique(last.fermat[found].round(6), return_index=True)[1]]
        return Images(places[distinct], mu[distinct], last.fermat[distinct])

    def source_points(self, renderer: Renderer, name: str = HOST, offset: complex = 0j) -> Samples:
        """The quadrature of a lensed galaxy that lies `offset` arcsec from the source `name`."""
        mass = self.mass.towards(name)
        return renderer.host_points(lambda z: mass.trace(self.parameters, z[None]).miss[0] - offset)

    def truth(self, suffixes: Mapping[str, str]) -> dict[str, float]:
        """The values of those blocks that the lens has, each name with its block's suffix."""
        return {
            name + suffix: self.parameters.get(block, name)
            for block, suffix in suffixes.items()
            for name in self.parameters.blocks.get(block, ())
        }


def parameters_of(blocks: Blocks) -> Parameters:
    """Parameters at these values. Their priors are never used."""
    p = Parameters()
    for block, values in blocks.items():
        p = p.add(block, **{name: Parameter(float(value), 1) for name, value in values.items()})
    return p


def draw_main_deflector(
    rng: Generator,
    profile: MassPart,
    centre: complex,
    theta_E: float,
    gamma: float,
    e: complex,
    shear: complex,
) -> tuple[Deflector, Blocks]:
    """A power law with shear and random multipoles, and its values with those of a source at 0.

    Lengths are in arcsec, `e` is e1 + i e2, and `shear` is gamma1 + i gamma2.
    """
    blocks: Blocks = {
        CENTRE: {"x": centre.real, "y": centre.imag},
        SOURCE: {"x": 0, "y": 0},
        POWER_LAW: {"theta_E": theta_E, "gamma": gamma, "e1": e.real, "e2": e.imag},
        SHEAR: {"gamma1": shear.real, "gamma2": shear.imag},
    }
    for block, rms in _MULTIPOLES.items():
        a, b = rng.normal(0, rms * theta_E, 2)
        blocks[block] = {"a": a, "b": b}
    parts = (profile, Shear(SHEAR), Multipole("third", 3), Multipole("fourth", 4))
    return Deflector(CENTRE, parts), blocks
