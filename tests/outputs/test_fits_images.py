"""images/NAME.fits against the user's own file, and the curves of a fit against lenstronomy."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from astropy.io import fits
from astropy.wcs import WCS
from lenstronomy.LensModel.lens_model import LensModel

import lensh0
from lensh0.inputs.observation import load

EXPOSURE = 5400.0  # s
MARGIN = ((90, 70), (110, 60))  # pixels that are added about the mock, so that the fit crops it


def wcs_of(shape, scale, distorted=False):
    turn = np.radians(30)
    matrix = np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * scale / 3600
    cards = {f"CD{i + 1}_{j + 1}": matrix[i, j] for i in (0, 1) for j in (0, 1)}
    suffix = "-SIP" * distorted
    cards |= {"CTYPE1": f"RA---TAN{suffix}", "CTYPE2": f"DEC--TAN{suffix}"}
    cards |= {"CRVAL1": 150.0, "CRVAL2": 40.0, "CRPIX1": shape[1] / 3, "CRPIX2": shape[0] / 2}
    terms = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4, "B_1_1": -2e-4}
    return fits.Header(cards | (terms if distorted else {}))


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """A mock in counts, off the centre of a larger image with a turned WCS and a masked pixel."""
    folder = tmp_path_factory.mktemp("lens")
    wide = lensh0.Simulation(instrument={"size": 144})  # so that the fitted square is all lens
    row = pd.read_csv(lensh0.simulate(1, folder, wide, seed=1, workers=1)).iloc[0].dropna()
    image, noise = (fits.getdata(folder / row[key]).astype(float) for key in ("image", "noise"))
    noise = np.pad(noise, MARGIN, constant_values=np.median(noise))
    blank = np.pad(np.zeros(image.shape), MARGIN, constant_values=1)
    image = np.pad(image, MARGIN) + blank * np.random.default_rng(0).normal(0, noise)
    image[170, 165] = np.nan
    header = wcs_of(image.shape, row["pixel_scale"])
    header.update(BUNIT="ELECTRONS", EXPTIME=EXPOSURE)
    for key, data in (("image", image), ("noise", noise)):
        fits.writeto(folder / row[key], data * EXPOSURE, header, overwrite=True)
    for axis, (before, after) in zip("yx", MARGIN, strict=True):
        row[row.filter(regex=f"^{axis}_[A-D]$").index] += (before - after) / 2 * row["pixel_scale"]
    row.to_frame().T.to_csv(folder / "one.csv", index=False)
    results = lensh0.infer(folder / "one.csv", folder / "out", multipoles=False, workers=1)
    with fits.open(folder / f"out/images/{row['name']}.fits", memmap=False) as hdus:
        planes = {hdu.name: hdu.copy() for hdu in hdus}
    (model,) = json.loads((folder / "out/models.json").read_text())["lenses"].values()
    return planes, fits.PrimaryHDU(image * EXPOSURE, header), results.outcomes[0], model


def test_model_and_residuals_add_up_to_the_users_pixels(fit):
    planes, given, *_ = fit
    assert list(planes) == ["PRIMARY", "MODEL", "RESIDUAL", "RING", "HOST", "PSF", "MASK"]
    assert planes["PRIMARY"].header["LENSH0FV"] == 1
    assert {planes[x].header["BUNIT"] for x in ("MODEL", "RING", "HOST")} == {"ELECTRONS"}
    rows, columns = np.indices(planes["MODEL"].shape)
    assert rows.size < given.data.size
    x, y = WCS(given.header).world_to_pixel(
        WCS(planes["MODEL"].header).pixel_to_world(columns, rows)
    )
    assert np.abs(np.r_[x - x.round(), y - y.round()]).max() < 1e-3
    data = given.data[y.round().astype(int), x.round().astype(int)]
    total = planes["MODEL"].data + planes["RESIDUAL"].data
    np.testing.assert_allclose(total, data, rtol=1e-4, atol=1e-2)
    assert np.isnan(data).sum() == 1 and planes["MASK"].data[np.isnan(data)].all()
    assert planes["MASK"].data.mean() < 0.05 and planes["PSF"].data.sum() == pytest.approx(
        1, abs=0.03
    )


def test_the_host_lenses_into_the_ring(fit):
    planes, given, lens, model = fit
    rows, columns = np.indices(planes["RING"].shape)
    wcs, centre = WCS(given.header), (np.array(given.shape[::-1]) - 1) / 2
    scale = lens.panel.pixel_scale
    pixels = wcs.world_to_pixel(WCS(planes["RING"].header).pixel_to_world(columns, rows))
    x, y = ((each - middle) * scale for each, middle in zip(pixels, centre, strict=True))
    x, y = LensModel(model["lens_model_list"]).ray_shooting(x, y, model["kwargs_lens"])
    sky = wcs.pixel_to_world(x / scale + centre[0], y / scale + centre[1])
    i, j = np.array(WCS(planes["HOST"].header).world_to_array_index(sky))
    host = np.pad(planes["HOST"].data, 1) * (scale / lens.panel.host_scale) ** 2
    lensed = host[(i + 1).clip(0, len(host) - 1), (j + 1).clip(0, len(host) - 1)]
    ring = np.nan_to_num(planes["RING"].data) * (lensed != 0)
    assert ring.sum() == pytest.approx(lensed.sum(), rel=0.2)
    assert np.corrcoef(ring.ravel(), lensed.ravel())[0, 1] > 0.8


def test_critical_curves_and_caustics_are_lenstronomys(fit):
    *_, lens, model = fit
    # The panels show the best model, which the model file holds, and not the posterior's middle.
    main = yaml.safe_load(lens.model_file)["deflectors"]["main"]
    keys = {"ra_0": "center_x", "dec_0": "center_y"}
    kwargs = [{k: main[keys.get(k, k)]["start"] for k in part} for part in model["kwargs_lens"]]
    peer = LensModel(model["lens_model_list"])
    drawn = np.isfinite(lens.panel.critical_curves[:, 0])
    x, y = (lens.panel.critical_curves[drawn] + lens.panel.origin).T
    assert drawn.sum() > 50 and np.median(np.abs(peer.magnification(x, y, kwargs))) > 300
    caustics = lens.panel.caustics[drawn] + lens.panel.host_origin
    assert pytest.approx(np.array(peer.ray_shooting(x, y, kwargs)), abs=1e-3) == caustics.T


def survey_headers():
    """Headers of 300 x 200 pixels of 0.1", by the way that they state the WCS."""
    cd = dict(wcs_of((200, 300), 0.1))
    no_matrix = {key: value for key, value in cd.items() if not key.startswith("CD")}
    cdelt = no_matrix | {"CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600}
    far_from_axis = cd | {"CRPIX1": -9000.0, "CRPIX2": 7000.0}
    polynomial = {"PV1_0": 2e-3, "PV1_1": 1.002, "PV1_4": 4e-3, "PV1_7": -0.01}
    polynomial |= {"PV2_0": -1e-3, "PV2_1": 0.999, "PV2_5": 3e-3, "PV2_7": -0.01}
    return {
        "CD": cd,
        "CDELT": cdelt,
        "CROTA": cdelt | {"CROTA2": 30.0},
        "PC": cdelt | {"PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
        "SIP": dict(wcs_of((200, 300), 0.1, distorted=True)) | {"A_2_0": 2e-5, "B_1_1": -2e-5},
        "TPV": far_from_axis | polynomial | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"},
        "SCAMP's TAN": far_from_axis | polynomial,
        "ZPN": far_from_axis
        | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 42.0},
    }


@pytest.mark.parametrize("step", [1.0, 0.37, 2.0])
@pytest.mark.parametrize("kind", survey_headers())
def test_a_cutouts_wcs_keeps_the_files_distortion(entry, product, kind, step):
    cards = survey_headers()[kind]
    noise = np.full((200, 300), 0.1)
    image = np.random.default_rng(0).normal(0, noise)
    product("lens.fits", SCI=(image, cards), ERR=noise)
    frame = load(entry(image="lens.fits", noise="", pixel_scale="")).frame
    centre = np.array([40, -30]) * frame.pixel_scale
    cutout = WCS(frame.header(centre, frame.pixel_scale * step, (21, 31)))
    corner = WCS(fits.Header(cards)).pixel_to_world(149.5 + 40 - 15 * step, 99.5 - 30 + 10 * step)
    assert cutout.pixel_to_world(0, 20).separation(corner).arcsec < 1e-5
