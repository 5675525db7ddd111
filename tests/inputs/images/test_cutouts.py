from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lensh0.inputs.images.cutouts import binned, crop, resample
from lensh0.inputs.observation import Observation


def observe(image, scale, psf=None):
    positions = np.array([[0.4, -0.2], [-0.5, 0.3]])
    noise = np.full(image.shape, 0.1)
    return Observation("a", 0.5, 2, image, noise, psf, scale, positions, np.ones(1), np.eye(1))


def test_crop_pads_with_masked_pixels():
    image = np.arange(1.0, 36).reshape(5, 7)
    cutout = crop(observe(image, 0.1), 0.5, centre=(0.22, -0.1))
    assert_array_equal(cutout.image[1:, :4], image[:4, 3:])
    assert_array_equal(np.isinf(cutout.noise), cutout.image == 0)
    assert np.isinf(cutout.noise).sum() == 9
    assert_allclose(cutout.origin, [0.2, -0.1])
    assert_allclose(cutout.positions, [[0.2, -0.1], [-0.7, 0.4]])


@given(st.integers(20, 31), st.integers(10, 21), st.floats(-0.2, 0.2), st.sampled_from([0.08, 0.1]))
def test_a_source_stays_at_its_position(gaussian, n, size, shift, scale):
    lens = observe(gaussian((n, n + 1), 1.2, 4, -2), 0.1)
    cutout = resample(crop(lens, 2.5, (shift, 0)), scale, 2 * size + n % 2 + 10, (0, shift))
    image = np.where(np.isinf(cutout.noise), 0, cutout.image)
    axis = (np.arange(len(image)) - (len(image) - 1) / 2) * scale
    centroid = [image.sum(axis=0) @ axis, image.sum(axis=1) @ axis]
    assert_allclose(centroid, cutout.positions[0], atol=1e-3)
    assert_allclose(cutout.positions + cutout.origin, lens.positions)


def test_a_matching_scale_is_a_crop():
    image = np.random.default_rng(0).normal(size=(99, 99))
    cutout = resample(observe(image, 0.08))
    assert_array_equal(cutout.image, image[18:82, 18:82])
    assert_allclose(cutout.origin, [0.04, 0.04])


@pytest.mark.parametrize("scale", [0.03, 0.05, 0.13])
def test_resampling_conserves_flux_and_variance_without_blur(gaussian, scale):
    n, sigma = round(6 / scale), 0.15
    image = gaussian((n, n + 3), sigma / scale, 0.4 / scale, -0.2 / scale)
    cutout = resample(observe(image, scale, gaussian((41, 41), sigma / scale)))
    expected = gaussian((64, 64), sigma / 0.08, 5, -2.5)
    tolerance = 0.006 * expected.max()
    assert cutout.image.sum() == pytest.approx(1, abs=1e-6)
    assert_allclose(cutout.image, expected, atol=tolerance)
    assert_allclose(cutout.noise, 0.1 * 0.08 / scale)
    assert len(cutout.psf) % 2 == 1
    assert_allclose(cutout.psf, gaussian(cutout.psf.shape, sigma / 0.08), atol=tolerance)


@pytest.mark.parametrize(("scale", "n_masked"), [(0.08, 9), (0.04, 4)])
def test_masked_pixels_are_filled_but_stay_masked(scale, n_masked):
    ramp = np.add.outer(np.arange(40.0), 2 * np.arange(40.0))
    lens = observe(ramp.copy(), scale)
    lens.image[18:21, 20:23], lens.noise[18:21, 20:23] = 0, np.inf
    cutout = resample(lens, size=16)
    assert_allclose(cutout.image, resample(observe(ramp, scale), size=16).image)
    assert np.isinf(cutout.noise).sum() == n_masked


@pytest.mark.parametrize("turn", [np.fliplr, np.rot90, np.transpose])
@pytest.mark.parametrize("scale", [0.05, 0.08, 0.13])
def test_mirrors_and_rotations_commute(turn, scale):
    rng = np.random.default_rng(2)
    lens = observe(rng.normal(size=(30, 80)), scale, rng.random((9, 9)))
    lens.noise[12:14, 35] = np.inf
    arrays = ("image", "noise", "psf")
    turned = resample(replace(lens, **{a: turn(getattr(lens, a)) for a in arrays}), size=24)
    for name in arrays:
        expected = turn(getattr(resample(lens, size=24), name))
        assert_allclose(getattr(turned, name), expected, atol=1e-9)


def test_binning_sums_whole_pixels_and_keeps_their_mask():
    lens = observe(np.random.default_rng(0).normal(size=(7, 11)), 0.02)
    lens.noise[0, 4] = np.inf
    coarse = binned(lens, 3)
    masked = np.array([[False, True, False], [False, False, False]])
    sums = lens.image[:6, :9].reshape(2, 3, 3, 3).sum((1, 3))
    assert_allclose(coarse.image, np.where(masked, 0, sums), atol=1e-14)
    assert_allclose(coarse.noise, np.where(masked, np.inf, 0.3))
    assert_allclose(coarse.origin, [-0.02, -0.01])


def test_a_cutout_beside_the_image_is_all_masked():
    cutout = resample(observe(np.ones((20, 20)), 0.05), size=8, centre=(9, -9))
    assert np.isinf(cutout.noise).all() and not cutout.image.any()
