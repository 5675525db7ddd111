import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from helpers.files import InputError
from lensh0.analysis.batch import fingerprint
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.images.cutouts import crop
from lensh0.inputs.observation import Companion, load

QUAD = {"x_C": 0.1, "y_C": 0.9, "x_D": 0.2, "y_D": -0.9, "dt_D": 4, "dt_err_D": 2}


def test_a_quad_with_a_covariance_and_an_unmeasured_delay(entry, tmp_path):
    quad = entry(**QUAD, dt_cov_BD=0.3, image="sub\\a.fits[sci]", noise="sub/a.fits[2]", ra=1)
    assert quad.positions == ((0.8, 0.4), (-0.6, -0.2), (0.1, 0.9), (0.2, -0.9))
    np.testing.assert_equal(quad.delays, (-21.5, np.nan, 4))
    assert quad.delay_covariance == ((0.0625, 0, 0.3), (0, 1, 0), (0.3, 0, 4))
    assert quad.files == (tmp_path / "sub" / "a.fits",)
    assert (quad.zero_point, quad.kappa_ext, quad.kappa_ext_err) == (None, 0.04, 0.07)
    assert pickle.loads(pickle.dumps(quad)).fingerprint() == quad.fingerprint()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"z_lens": "nan"}, "z_lens is 'nan'"),
        ({"z_source": 0.5}, "must be greater than z_lens"),
        ({"dt_C": 1, "dt_D": 2}, "a double has one delay"),
        ({"dt_B": ""}, "no time delay"),
        ({"dt_err_B": ""}, "without its error"),
        ({"dt_err_B": 0}, "dt_err_B is 0"),
        ({"x_C": 1, "y_C": 1}, "given for A, B, C;"),
        ({"y_B": ""}, "y_B is empty"),
        ({"x_B": 0.8, "y_B": 0.4}, "A and B coincide"),
        (QUAD | {"dt_cov_BD": 0.5}, "not positive definite"),
        ({"weight": "w.fits"}, "not both"),
        ({"pixel_scale": 80}, "outside 0.005 to 1 arcsec"),
        ({"image": ""}, "image is empty"),
        ({"dt_A": 3}, "dt_A is 3, not 0. dt_B is the arrival time at B minus that at A"),
        ({"source": "supernvoa"}, "not quasar or supernova"),
        ({"theta_E_G2": 1}, "G2 has no position"),
        ({"x_G1": 1}, "y_G1 is empty"),
        ({"x_G1": 1, "y_G1": 3, "theta_E_err_G1": 1}, "without theta_E_G1"),
        ({"x_G1": 1, "y_G1": 3, "z_G1": 2.5}, "must be less than z_source"),
        ({"band_of": "lens"}, "names this row"),
        ({"band_of": "other"}, "names no row"),
        ({"name": ""}, "name is empty"),
        ({"name": "first"}, "duplicate name"),
    ],
)
def test_a_bad_row_fails_alone(catalogue, change, cause):
    first, bad, last = read_catalogue(catalogue({"name": "first"}, change, {"name": "last"}))
    assert cause in bad.error
    assert bad.where.endswith("catalogue.csv, row 3")
    assert first.delays == last.delays == (-21.5,)


@pytest.mark.parametrize(
    "column",
    [
        *("exptime", "pfs", "kappa", "psf_file", "dt_cov_CB", "dt_AC", "delay_C", "var_map"),
        *("k_ext", "external convergence", "kappa_chain", "sigma_kappa", "G1_x", "source_type"),
    ],
)
def test_near_misses_are_reported(entry, column):
    with pytest.raises(InputError, match=f"'{column}' resembles"):
        entry(**{column: 1})


def test_delays_between_pairs_are_refused_with_the_sign_convention(entry):
    with pytest.raises(InputError, match="'dt_AD' resembles.*arrival time at B minus that at A"):
        entry(dt_AD=1)


def test_greek_letters_and_the_journals_errors(entry):
    found = entry(**{"κ_ext": 0.1, "e_kappa_ext": 0.01, "x_G3": 1, "y_G3": 2, "θ_E_G3": 0.5})
    assert (found.kappa_ext, found.kappa_ext_err) == (0.1, 0.01)
    assert found.companions == (Companion("G3", (1, 2), 0.5),)


BAND = dict.fromkeys(("z_lens", "z_source", "dt_B", "dt_err_B"), "")
BAND |= {"name": "blue", "band_of": "lens", "image": "blue.fits"}


def test_a_lens_without_delays_needs_no_redshifts(entry, pixels):
    lens = load(entry(**BAND | {"band_of": "", "image": "image.fits"}))
    assert not lens.has_delays and np.isnan([lens.z_lens, lens.z_source, *lens.delays]).all()
    assert load(entry()).has_delays


def test_bands_and_companions_keep_their_frames(catalogue, pixels, tmp_path):
    shutil.copy(tmp_path / "image.fits", tmp_path / "blue.fits")
    companion = {"x_G1": 5, "y_G1": -1, "theta_E_G1": 0.4, "z_G1": 0.7, "source": "SN"}
    band, entry = read_catalogue(catalogue(BAND | {"x_A": 0.7, "z_lens": "0.50"}, companion))
    lens = load(entry)
    (blue,) = lens.bands
    assert (band.band_of, lens.source, blue.name, blue.has_delays) == (
        "lens",
        "supernova",
        "blue",
        False,
    )
    assert (lens.positions[0, 0], blue.positions[0, 0]) == (0.8, 0.7)
    cutout = crop(lens, 1.6, (0.4, 0.2))
    assert cutout.origin.all() and cutout.companions[0].z == 0.7
    np.testing.assert_allclose(cutout.companions[0].position + cutout.origin, (5, -1))
    before = entry.fingerprint(), fingerprint(lens)
    assert fingerprint(replace(lens, bands=(replace(blue, pixel_scale=0.1),))) != before[1]
    assert fingerprint(replace(lens, companions=cutout.companions)) != before[1]
    (tmp_path / "blue.fits").write_bytes(b"changed")
    assert entry.fingerprint() != before[0]
    with pytest.raises(InputError, match="row 3: its band 'blue'.*row 2.*blue.fits: not a FITS"):
        load(entry)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x_C": 1, "y_C": 1, "x_D": 2, "y_D": 2}, "for A, B, C, D and the lens for A, B;"),
        ({"z_lens": 0.6}, "its z_lens is 0.6 and the lens's 0.5"),
        ({"x_G1": 1, "y_G1": 1}, "its x_G1 is 1 and the lens's empty"),
        ({"image": "image.fits"}, "the same image"),
        ({"pixel_scale": 80}, "pixel_scale is 80"),
    ],
)
def test_a_broken_band_fails_its_lens(catalogue, change, cause):
    of_band = BAND | {"name": "third", "band_of": "blue"}
    lens, band, third = read_catalogue(catalogue({}, BAND | change, of_band))
    assert "its band 'blue' cannot be used" in lens.error and cause in lens.error
    assert band.band_of == "lens" and "names another band" in third.error


def test_other_columns_are_listed_and_change_nothing(entry):
    others = ("notes", "theta_E", "id", "h0", "mag", "z_lens_ref", "band", "source_id", "mag_G1")
    found = entry(**dict.fromkeys(others, 1), source="Wong et al. 2017")
    assert found.fingerprint() == entry().fingerprint()
    assert found.unused == (*others, "source")


def test_missing_files_and_columns(tmp_path):
    path = tmp_path / "c.csv"
    with pytest.raises(InputError, match="c.csv: no such file"):
        read_catalogue(path)
    path.write_text("name,image,z_lens,z_source,x_A,y_A,x_B,dt_B\na,a.fits,1,2,0,0,1,1\n")
    with pytest.raises(InputError, match="missing required column y_B"):
        read_catalogue(path)


def test_fingerprint_follows_content_not_place(catalogue, entry, pixels, tmp_path_factory):
    original = entry().fingerprint()
    assert len({original, entry(name="b").fingerprint(), entry(dt_B=1).fingerprint()}) == 3
    source = catalogue({"name": "other"}, {"z_lens": "0.50"}).parent
    folder = shutil.copytree(source, tmp_path_factory.mktemp("moved") / "copy")
    moved = read_catalogue(folder / "catalogue.csv")[1]
    assert moved.fingerprint() == original
    (folder / "noise.fits").write_bytes(b"changed")
    changed = moved.fingerprint()
    (folder / "noise.fits").unlink()
    assert len({original, changed, moved.fingerprint()}) == 3


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(["z_lens", "x_A", "dt_B", "dt_err_B", "dt_cov_BD", "kappa_ext", "image"]),
    st.floats().map(str) | st.text(st.characters(min_codepoint=32, codec="utf-8"), max_size=8),
)
def test_any_cell_gives_an_error_or_sound_values(entry, column, cell):
    found = entry(**QUAD | {column: cell})
    assert len(found.fingerprint()) == 64
    if not found.error:
        assert 0 < found.z_lens < found.z_source
        assert np.isfinite(found.positions).all()
        assert np.linalg.eigvalsh(found.delay_covariance).min() > 0
