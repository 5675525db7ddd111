import multiprocessing

import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits
from lenstronomy.SimulationAPI.observation_api import SingleBand

from helpers.files import InputError
from helpers.simulation import quadrature
from helpers.simulation.datasets import Simulation, read_shard, shard_folder, write_shard
from helpers.simulation.instrument import ORBIT, ZERO_POINT, Instrument
from helpers.simulation.lenstronomy_images import render_with_lenstronomy
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.psf import encircled_energy, f160w
from helpers.simulation.render import render

LENSES = draw_lenses(Prior(), 12, seed=2)


@pytest.fixture(scope="module")
def images():
    return render(LENSES)


def test_rendering_matches_finely_sampled_lenstronomy(images):
    deep, worst = Instrument(exposure_time=2 * ORBIT), []
    for image, lens in zip(images, LENSES.to_dict("records"), strict=True):
        theirs = render_with_lenstronomy(lens, samples=7)
        worst.append(np.abs((image - theirs) / np.sqrt(deep.variance(theirs))).max())
    assert max(worst) < 1


def test_the_papers_sampling_differs_at_the_cusps_alone(images):
    ratio = render(LENSES, Instrument(sampling="paper")) / images
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert np.abs(ratio - 1).max() > 0.05


def test_an_image_does_not_depend_on_its_batch(images):
    assert render(LENSES[3:4])[0] == pytest.approx(images[3], abs=1e-4)


def test_a_forked_process_renders_after_its_parent():
    images = render(LENSES)
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, (1,)) as pool:
        assert pool.apply_async(render, (LENSES,)).get(timeout=60) == pytest.approx(images)


@pytest.mark.parametrize("seconds", [2700, 10800])
def test_noise_matches_single_band(images, seconds):
    band = SingleBand(
        0.08, seconds, ZERO_POINT, read_noise=4, ccd_gain=2.5, sky_brightness=22,
        psf_type="NONE", data_count_unit="e-",
    )  # fmt: skip
    camera = Instrument(exposure_time=seconds)
    sigma = band.estimate_noise(images)
    assert np.sqrt(camera.variance(images)) == pytest.approx(sigma, rel=1e-4)
    noisy = camera.add_noise(torch.from_numpy(images), torch.Generator().manual_seed(0)).numpy()
    assert ((noisy - images) / sigma).std() == pytest.approx(1, abs=0.01)


def test_the_computed_psf_matches_the_tdlmc_template(reference):
    radii, template = [0.1, 0.2, 0.4, 0.8, 1.6], fits.getdata(reference / "tdlmc/seed3/psf.fits")
    ours, theirs = (encircled_energy(kernel, 0.08, radii) for kernel in (f160w(), template))
    assert ours == pytest.approx(theirs, abs=0.03)


def test_a_fits_kernel_replaces_the_psf(images, tmp_path):
    fits.writeto(tmp_path / "psf.fits", 7 * f160w())
    assert render(LENSES, Instrument(psf=tmp_path / "psf.fits")) == pytest.approx(images, abs=1e-3)
    with pytest.raises(InputError, match="missing.fits"):
        render(LENSES, Instrument(psf=tmp_path / "missing.fits"))


def test_the_parts_of_an_image_add_up(images):
    parts = [render(LENSES, parts=(part,)) for part in ("light", "host", "quasar")]
    assert all((part.sum((1, 2)) > 1).all() for part in parts)
    assert sum(parts) == pytest.approx(images, abs=1e-3)


@pytest.mark.parametrize("place", [np.nan, np.inf, -np.inf, 1e30, -1e30, 3.5])
def test_a_point_that_is_off_the_grid_or_nowhere_touches_no_pixel(place):
    grid = quadrature.Grid(quick=True)
    layer = quadrature.blank(grid, 1)[0]
    points = quadrature.sample(np.zeros(11), grid, 1)
    for x, y in ((place, 0.0), (0.0, place)):
        quadrature.spread_point(x, y, 1.0, grid, layer)
        assert quadrature.read_point(x, y, grid, np.ones_like(layer)) == 0
        points.x[-1], points.y[-1] = x, y
        fluxes = np.zeros_like(points.x)
        fluxes[-1] = 1
        quadrature.spread(points, fluxes, grid, layer)
        assert not layer.any()


def test_shards_round_trip_and_refuse_later_formats(tmp_path):
    write_shard(tmp_path / "a.h5", Simulation(), 12, seed=2)
    lenses, images = read_shard(tmp_path / "a.h5", slice(2, 5))
    assert np.array_equal(lenses["gamma"], LENSES["gamma"][2:5])
    assert images == pytest.approx(render(LENSES[2:5]), rel=1e-3, abs=1e-4)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        read_shard(tmp_path / "a.h5")


def test_shards_are_shared_by_exposures_and_not_by_priors(tmp_path):
    plain = shard_folder(tmp_path, Simulation(), 0)
    assert shard_folder(tmp_path, Simulation(instrument={"exposure_time": 1}), 0) == plain
    assert shard_folder(tmp_path, Simulation(prior={"magnification_error": 0}), 0) != plain
