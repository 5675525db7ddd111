"""A band's image and its derivatives, with every kind of part in it."""

from dataclasses import replace

import numpy as np
import pytest
from lenstronomy.ImSim.differential_extinction import DifferentialExtinction

from helpers.simulation.datasets import simulate
from helpers.simulation.render import render, scenes
from lensh0.fit.prepare.fitted_pixels import imaging_of
from lensh0.fit.priors import BROAD
from lensh0.fit.select import companions, sources, start
from lensh0.fit.select import further_bands as frames
from lensh0.fit.select.basis import HostGrid, with_basis
from lensh0.fit.select.dust_search import Lane, with_dust
from lensh0.fit.select.listed import with_catalogue, with_listed
from lensh0.fit.solve.evidence import band_log_det_gradient
from lensh0.fit.solve.normal_equations import linearise
from lensh0.mocks.observations import as_observations
from lensh0.mocks.realistic import mock_sky
from lensh0.model.band import BLUR
from lensh0.model.deflectors import CENTRE, POWER_LAW, SHEAR, SOURCE
from lensh0.model.dust import DUST, PATCHES
from lensh0.model.file import Model
from lensh0.model.host import HOST_GRID, HOST_OFFSET
from lensh0.model.parameters import Parameter, position


@pytest.fixture(scope="module")
def lens():
    """Two bands, two planes, a satellite, a star, a second source, dust, and linear terms."""
    seen = mock_sky(1, 0)[0]
    lens = start.first_model(*imaging_of(seen), BROAD, True, 0.02)
    lens = with_listed(start.with_envelope(lens, 0), 0, with_catalogue(Model(), seen), seen)
    lens = companions.with_galaxy(lens, 0, "dwarf", companions.Blob(1.9 + 0.6j, 0.1, 10))
    lens = companions.with_mass(
        lens, "dwarf", lens.bands[0].galaxies[-1].centre, Parameter(0.1, 0.1)
    )
    lens = companions.as_ellipsoid(lens, "dwarf")
    lens = lens.replace(parameters=lens.parameters.set("dwarf mass", theta_E=0.1, e1=0.1))
    lens = sources.with_source(lens, 0, "S2", sources.Arcs(-1.2 + 0.8j, 1.15, 0.12, 3))
    lens = companions.with_star(lens, 0, "one", -2 + 1j, 20)
    mirror = replace(
        seen, image=seen.image.T, noise=seen.noise.T, positions=seen.positions[:, ::-1]
    )
    lens = sources.in_band(frames.with_band(lens, *imaging_of(mirror), 0, BROAD), 1)
    p = lens.parameters.set(f"band 1 {BLUR}", variance=0.2).set(f"band 2 {BLUR}", variance=0.1)
    p = p.add(HOST_GRID, ln_size=Parameter(0, 1))
    lens = lens.replace(parameters=p.add(HOST_OFFSET, **position(0.02j, 1)))
    lane = Lane(9, band=0, centre=0.05j, angle=0.4, offset=0.3, width=0.25, depth=0.6, spacing=0.5)
    lens, rng = with_dust(lens, lane), np.random.default_rng(0)
    patches = {key: rng.normal(0, x.std) for key, x in lens.parameters.blocks[PATCHES].items()}
    lens = lens.replace(parameters=lens.parameters.set(PATCHES, **patches))
    lens = with_basis(lens, lens.render(), grid=HostGrid(0.2, 0.6))
    for i, band in enumerate(lens.bands):
        lens = lens.with_band(i, coefficients=rng.normal(0, band.prior_std), depth=5)
    return lens


def test_the_papers_lens_is_the_simulators_image():
    sample = simulate(1, seed=4)
    truth, sky = sample.lenses.iloc[0], scenes(sample.lenses)
    lens = start.first_model(*imaging_of(as_observations(sample)[0]), BROAD, False, 0.02)
    p, band = lens.parameters, replace(lens.bands[0], depth=6)
    for block, values in {
        CENTRE: truth[["center_x", "center_y"]],
        band.galaxies[0].centre: truth[["center_x", "center_y"]],
        SOURCE: truth[["source_x", "source_y"]],
        POWER_LAW: truth[["theta_E", "gamma", "e1", "e2"]],
        SHEAR: truth[["gamma1", "gamma2"]],
        band.sky: [0, 1],
        **dict(zip(band.quasars, sky.quasars[0], strict=False)),
        **{
            block: [*np.log(shape[:2]), *shape[2:4], np.log(shape[4])]
            for block, shape in (
                (band.host, sky.host[0]),
                (*band.galaxies[0].profiles, sky.light[0]),
            )
        },
    }.items():
        p = p.set(block, **dict(zip(p.blocks[block], values, strict=True)))
    assert band.render(p, lens.mass).total == pytest.approx(render(sample.lenses).ravel(), rel=2e-3)


@pytest.mark.parametrize("i", [0, 1])
def test_the_jacobian_matches_finite_differences(lens, i):
    """All the patches of dust share one formula, so every fifth is enough."""
    p, band = lens.parameters, lens.bands[i]
    r, names = band.render(p, lens.mass, True), [(b, n) for b in p.blocks for n in p.blocks[b]]
    analytic = dict(zip(r.rows, r.jacobian, strict=True))
    for row, name in enumerate(names):
        if name[0] == PATCHES and row % 5:
            continue
        step = (np.arange(len(names)) == row) * (0.5 if name[1] == "flux" else 1e-3)
        up, down = (band.render(p.at(p.values + s * step), lens.mass).total for s in (1, -1))
        difference = (up - down) / (2 * step[row])
        error = np.linalg.norm(analytic.get(row, 0) - difference)
        assert error < 0.03 * np.linalg.norm(difference) + 0.02, name


def test_the_constraints_match_finite_differences(lens):
    p = lens.parameters
    for block, place in zip(
        lens.bands[0].quasars, lens.mass.images(p, lens.quasars())[0][0], strict=True
    ):
        p = p.set(block, x=place.real, y=place.imag)
    lens, k = lens.replace(parameters=p), 2 * len(lens.quasars())
    for row, analytic in enumerate(lens.constraints().jacobian.T):
        step = 1e-6 * (np.arange(len(p.values)) == row)
        up, down = (
            lens.replace(parameters=p.at(p.values + s * step)).constraints()[0] for s in (1, -1)
        )
        assert analytic[:k] == pytest.approx((up - down)[:k] / 2e-6, abs=1e-3), row


def test_the_linear_terms_images_are_what_they_render(lens):
    band, renderings = lens.bands[0], lens.render()
    terms, rng = linearise(lens, renderings)[0], np.random.default_rng(1)
    assert len({type(block) for block in band.blocks}) == 5
    for block, rows in band.terms():
        step = np.zeros(len(band.prior_std))
        step[rows] = rng.normal(0, band.prior_std[rows])
        moved = replace(band, coefficients=band.coefficients + step).render(
            lens.parameters, lens.mass
        )
        change = (moved.total - renderings[0].total) * band.variance**-0.5
        error = np.linalg.norm(terms.images(step[:, None])[0] - change)
        assert error < 0.02 * np.linalg.norm(change) + 0.01, block.name


def test_dust_absorbs_what_lenstronomy_does(lens):
    band, p = lens.bands[0], lens.parameters
    p = p.set(PATCHES, **dict.fromkeys(p.blocks[PATCHES], 0)).set(
        DUST, angle=0, ln_length=np.log(0.25)
    )
    lane = {"amp": 0.6 * 2 * np.pi * 0.25**2, "sigma": 0.25, "center_x": 0, "center_y": 0.35}
    x, y = np.meshgrid(band.imaging.layer_axis, band.imaging.layer_axis)
    share = DifferentialExtinction(["GAUSSIAN"]).extinction(x.ravel(), y.ravel(), [lane], {})
    seen, whole = (
        each.render(p, lens.mass).scene.layers[0].ravel()
        for each in (band, replace(band, dust=None))
    )
    assert share.min() < 0.6 and whole * share == pytest.approx(seen, rel=1e-3, abs=1e-6)


def test_a_mirrored_band_shares_the_first_ones_dust_times_its_factor(lens):
    p = lens.parameters.set(f"band 2 {DUST}", ln_factor=np.log(2))
    first, second = (band.optical_depth(p)[0] for band in lens.bands)
    assert first.max() > 0.3 and second == pytest.approx(2 * first.T, abs=0.03)


def test_the_log_determinants_gradient_matches_finite_differences(lens):
    one, p = lens.replace(bands=lens.bands[:1]), lens.parameters
    (rendering,) = one.render()
    gradient = band_log_det_gradient(one, 0, rendering, linearise(one, [rendering])[0])
    for row in (p.row(HOST_GRID, "ln_size"), p.row(SHEAR, "gamma1"), p.row(DUST, "depth")):
        logs = []
        for sign in (1, -1):  # the grid and the rays move; the light that the PSF acts on stays
            moved = one.replace(
                parameters=p.at(p.values + sign * 2e-3 * (np.arange(len(p.values)) == row))
            )
            scene = moved.render()[0].scene._replace(galaxies=rendering.scene.galaxies)
            logs.append(linearise(moved, [rendering._replace(scene=scene)])[0].log_determinant)
        assert gradient[row] == pytest.approx((logs[0] - logs[1]) / 4e-3, rel=0.05, abs=0.3)


def test_a_lens_drops_the_gradient_that_no_longer_suits_it(lens):
    p = lens.parameters
    lens = lens.replace(log_det_gradient=np.ones(len(p.values)))
    alike = [
        lens.replace(parameters=p.set(SHEAR, gamma1=0.1)),
        lens.replace(parameters=p.add(SHEAR, gamma1=Parameter(0, 1))),
        lens.with_band(1, variance=2 * lens.bands[1].variance),
    ]
    assert all(other.log_det_gradient is lens.log_det_gradient for other in alike)
    changed = [
        lens.replace(parameters=p.without(HOST_GRID)),
        lens.replace(parameters=p.without(HOST_GRID).add(HOST_GRID, ln_size=Parameter(0, 1))),
        lens.replace(mass=replace(lens.mass, members=lens.mass.members[:1])),
        lens.with_band(1, blocks=lens.bands[1].blocks[:-1]),
    ]
    assert all(other.log_det_gradient is None for other in changed)
