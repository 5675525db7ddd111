import multiprocessing

import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits
from lenstronomy.SimulationAPI.observation_api import SingleBand

from helpers.files import InputError
from helpers.simulation.datasets import Simulation, read_shard, shard_folder, write_shard
from helpers.simulation.instrument import ORBIT, ZERO_POINT, Instrument
from helpers.simulation.lenstronomy_images import render_with_lenstronomy
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.psf import encircled_energy, f160w
from helpers.simulation.render import render
from lensh0.mocks.drizzle import observe_drizzled

LENSES = draw_lenses(Prior(), 12, seed=2)


def test_rendering_matches_finely_sampled_lenstronomy():
    deep, worst = Instrument(exposure_time=2 * ORBIT), []
    for image, lens in zip(render(LENSES), LENSES.to_dict("records"), strict=True):
        theirs = render_with_lenstronomy(lens, samples=7)
        worst.append(np.abs((image - theirs) / np.sqrt(deep.variance(theirs))).max())
    print(f"largest difference: {max(worst):.2f} sigma")
    assert max(worst) < 1


def test_the_papers_sampling_differs_at_the_cusps_alone():
    ratio = render(LENSES, Instrument(sampling="paper")) / render(LENSES)
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert np.abs(ratio - 1).max() > 0.05


def test_an_image_does_not_depend_on_its_batch():
    assert render(LENSES[3:4])[0] == pytest.approx(render(LENSES)[3], abs=1e-4)


def test_a_forked_process_renders_after_its_parent():
    images = render(LENSES)
    with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, (1,)) as pool:
        assert pool.apply_async(render, (LENSES,)).get(timeout=60) == pytest.approx(images)


@pytest.mark.parametrize("seconds", [2700, 10800])
def test_noise_matches_single_band(seconds):
    band = SingleBand(
        0.08, seconds, ZERO_POINT, read_noise=4, ccd_gain=2.5, sky_brightness=22,
        psf_type="NONE", data_count_unit="e-",
    )  # fmt: skip
    camera, images = Instrument(exposure_time=seconds), render(LENSES)
    sigma = band.estimate_noise(images)
    assert np.sqrt(camera.variance(images)) == pytest.approx(sigma, rel=1e-4)
    noisy = camera.add_noise(torch.from_numpy(images), torch.Generator().manual_seed(0)).numpy()
    assert ((noisy - images) / sigma).std() == pytest.approx(1, abs=0.01)


def test_the_computed_psf_matches_the_tdlmc_template(reference):
    radii, template = [0.1, 0.2, 0.4, 0.8, 1.6], fits.getdata(reference / "tdlmc/seed3/psf.fits")
    ours, theirs = (encircled_energy(kernel, 0.08, radii) for kernel in (f160w(), template))
    assert ours == pytest.approx(theirs, abs=0.03)


def test_a_fits_kernel_replaces_the_psf(tmp_path):
    fits.writeto(tmp_path / "psf.fits", 7 * f160w())
    assert render(LENSES, Instrument(psf=tmp_path / "psf.fits")) == pytest.approx(
        render(LENSES), abs=1e-3
    )
    with pytest.raises(InputError, match="missing.fits"):
        render(LENSES, Instrument(psf=tmp_path / "missing.fits"))


def test_drizzling_conserves_flux_and_correlates_the_noise():
    sample, psfs = observe_drizzled(LENSES[:3])
    assert sample.images.sum((1, 2)) == pytest.approx(render(LENSES[:3]).sum((1, 2)), rel=0.02)
    assert psfs.max((1, 2)) == pytest.approx(f160w().max(), rel=0.25)
    sample, _ = observe_drizzled(LENSES[:6].assign(mag_light=40, mag_source=40, mag_quasar=40))
    pulls = sample.images / sample.noise
    assert pulls.std() < 0.7
    assert pulls.reshape(-1, 8, 8, 8, 8).sum((2, 4)).std() / 8 == pytest.approx(1, abs=0.15)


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
