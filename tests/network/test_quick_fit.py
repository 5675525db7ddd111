"""The stamp and the quick fit, which need no trained network."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from helpers.failure import LensFailure
from helpers.lensing.model import GAMMA, THETA_E
from helpers.mixture import Mixture
from lensh0.inputs.images.cutouts import resample
from lensh0.mocks.varied_images import varied_mock
from lensh0.model import whole_lens as whole
from lensh0.model.point_images import add_point, coefficients
from lensh0.network.features.inputs import ANSWERS, SCALARS, network_inputs
from lensh0.network.features.light_basis import (
    Blur,
    X,
    Y,
    gaussians,
    lattice_of,
    mass_jacobian,
    source_grid,
    source_plane,
)
from lensh0.network.features.quick_fit import QuickFit
from lensh0.network.features.stamps import PLACES, RING, stamp_of
from lensh0.study.network_sets import paper_lenses

BRIGHT = paper_lenses(6, 0, mag_source=21)


def quick_fit_of(lens):
    return QuickFit(stamp_of(lens, lens.psf))


@given(st.floats(-20, 20), st.floats(-20, 20))
def test_a_point_is_scipys_shifted_kernel(x, y):
    kernel, image = np.zeros((65, 65)), np.zeros((65, 65), "f4")
    kernel[1:-1, 1:-1] = BRIGHT[0].psf[18:-18, 18:-18]
    add_point(coefficients(kernel), x, y, 2.0, image)
    assert np.abs(image - 2 * ndimage.shift(kernel, (y, x), order=5)).max() < 2e-4


def test_the_hosts_derivatives_are_finite_differences():
    fit = quick_fit_of(BRIGHT[0])
    model, blur = fit.model, Blur(fit.stamp.kernel)
    host = np.array([0, 0, 0.1, -0.2]), np.array([3.0]), np.ones(1)
    plane = source_plane(model)
    jacobian = blur(mass_jacobian(model, fit.steps, *plane, gaussians(*plane, *host)))
    for j in np.flatnonzero(fit.steps):
        step = fit.steps[j] * np.eye(whole.SIZE)[j]
        ahead, behind = (gaussians(*source_plane(model + s), *host)[4:] for s in (step, -step))
        wanted = blur(ahead - behind)[0] / (2 * fit.steps[j])
        assert np.linalg.norm(jacobian[j] - wanted) < 0.15 * np.linalg.norm(wanted)


def test_the_source_grids_nodes_have_unit_flux_and_their_derivatives_are_finite_differences():
    lattice = lattice_of(2.0, 0.2, 12)
    amounts = np.random.default_rng(0).normal(size=len(lattice))
    terms = source_grid(X, Y, lattice, amounts)
    assert terms[2:].sum(1) == pytest.approx(1, abs=1e-3)
    for j, step in enumerate(0.01 * np.eye(2, 3)):
        ahead, behind = (
            amounts @ source_grid(X, Y, lattice + s, amounts)[2:] for s in (step, -step)
        )
        assert terms[j] == pytest.approx((ahead - behind) / 0.02, abs=1e-4)


def with_lensed_blob(lens, offset, size, flux):
    """The lens with one more Gaussian in its source plane, in the lengths of its stamp."""
    fit = quick_fit_of(lens)
    blob = source_grid(*source_plane(fit.model), np.array([[*offset, size]]), np.ones(1))[2:]
    light = flux * fit.amounts("host").sum() * fit.blur(blob)[0]
    noise = np.random.default_rng(0).normal(size=light.shape) * np.sqrt(light.clip(0)) / 10
    return fit, fit.stamp._replace(data=(fit.stamp.data + light + noise).astype("f4"))


def test_only_a_ragged_host_gets_a_source_grid_and_it_fits():
    smooth, stamp = with_lensed_blob(BRIGHT[0], (2.5, -2), 0.6, 0.3)
    ragged, good = QuickFit(stamp), np.isfinite(stamp.variance)
    assert "host grid" in ragged.blocks and "host grid" not in smooth.blocks
    assert np.median(ragged.residual[good] ** 2 / stamp.variance[good]) < 0.7  # 0.45 for noise
    assert ragged.model[GAMMA] == pytest.approx(smooth.model[GAMMA], abs=0.1)


def test_a_supernovas_host_is_found_far_from_it():
    stamp = with_lensed_blob(BRIGHT[0], (-4, 3), 2.0, 10)[1]
    found = QuickFit(stamp._replace(supernova=True)).blocks["host shape"].values[:2]
    assert found == pytest.approx([-4, 3], abs=1)


def test_the_quick_fit_fits_the_papers_lenses_to_the_noise():
    for lens in BRIGHT:
        fit = quick_fit_of(lens)
        good = np.isfinite(fit.stamp.variance)
        assert np.mean(fit.residual[good] ** 2 / fit.stamp.variance[good]) < 1.15
        assert abs(fit.model[GAMMA] - 2) < 0.35


@pytest.mark.parametrize("turns", [1, 2, 3])
@pytest.mark.parametrize("mirrored", [False, True])
def test_the_inputs_ignore_orientation_flux_unit_and_labels(turns, mirrored):
    lens = BRIGHT[turns]

    def moved(array):
        return np.rot90(array[::-1] if mirrored else array, turns).copy()

    z = lens.positions @ [1, 1j]
    z = ((z.conj() if mirrored else z) * (-1j) ** turns)[::-1]
    image, noise = 1e4 * moved(lens.image), 1e4 * moved(lens.noise)
    other = replace(
        lens, image=image, noise=noise, psf=moved(lens.psf), positions=np.c_[z.real, z.imag]
    )
    first, second = (network_inputs(quick_fit_of(each)) for each in (lens, other))
    assert first.scalars.shape == (SCALARS,)
    assert np.median(np.abs(first.scalars - second.scalars)) < 0.02
    assert np.corrcoef(first.view.ravel(), second.view.ravel())[0, 1] > 0.99
    errors = np.linalg.norm(first.matrix, axis=1)
    assert (np.abs(first.centre - second.centre) < 0.3 * errors)[THETA_E:].all()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_true_answer_gives_back_the_truth(number):
    lens, truth = varied_mock(1, number)
    inputs = network_inputs(quick_fit_of(lens))
    answer = inputs.answer(truth.model, truth.fermat, np.random.default_rng(0))
    found = inputs.in_observed_frame(Mixture(np.ones(1), answer[None], np.eye(ANSWERS)[None])).mean
    wanted = np.r_[truth.model[: whole.A3], truth.fermat[1:] - truth.fermat[0]]
    assert found == pytest.approx(wanted, abs=1e-8)


def test_fine_pixels_are_binned_with_flux_and_signal_to_noise_kept():
    lens = BRIGHT[0]
    fine = resample(lens, 0.08 / 3, 192)
    stamps = [stamp_of(each, each.psf) for each in (lens, fine)]
    assert stamps[1].radius == pytest.approx(RING)
    fluxes, variances = [], []
    for stamp in stamps:
        inside = np.abs(PLACES * stamp.scale + stamp.centre) < 1.8
        fluxes.append(stamp.data[inside].sum() * stamp.unit)
        variances.append(stamp.variance[inside].sum() * stamp.unit**2)
    assert fluxes[1] == pytest.approx(fluxes[0], rel=0.01)
    assert variances[1] == pytest.approx(variances[0], rel=0.03)


def test_what_cannot_be_a_stamp_is_refused():
    lens = BRIGHT[0]
    with pytest.raises(LensFailure, match="masked or beyond the image"):
        stamp_of(replace(lens, positions=lens.positions + 4), lens.psf)
    with pytest.raises(LensFailure, match="within two pixels"):
        stamp_of(replace(lens, positions=lens.positions / 100), lens.psf)
