import pickle
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from helpers.files import InputError
from lensh0.inputs.catalogue import read_catalogue

QUAD = {"x_C": 0.1, "y_C": 0.9, "x_D": 0.2, "y_D": -0.9, "dt_D": 4, "dt_err_D": 2}


def test_a_quad_with_a_covariance_and_an_unmeasured_delay(entry, tmp_path):
    quad = entry(**QUAD, dt_cov_BD=0.3, image="sub\\a.fits[sci]", noise="sub/a.fits[2]", ra=1)
    assert quad.positions == ((0.8, 0.4), (-0.6, -0.2), (0.1, 0.9), (0.2, -0.9))
    np.testing.assert_equal(quad.delays, (-21.5, np.nan, 4))
    assert quad.delay_covariance == ((0.0625, 0, 0.3), (0, 1, 0), (0.3, 0, 4))
    assert quad.files == (tmp_path / "sub" / "a.fits",)
    assert (quad.zero_point, quad.kappa_ext, quad.kappa_ext_err) == (None, 0, 0.025)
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
        ({"name": ""}, "name is empty"),
        ({"name": "first"}, "duplicate name"),
    ],
)
def test_a_bad_row_fails_alone(catalogue, change, cause):
    first, bad, last = read_catalogue(catalogue({"name": "first"}, change, {"name": "last"}))
    assert cause in bad.error
    assert bad.where.endswith("catalogue.csv, row 3")
    assert first.delays == last.delays == (-21.5,)


@pytest.mark.parametrize("column", ["exptime", "pfs", "kappa", "psf_file", "dt_cov_CB", "dt_AC"])
def test_near_misses_are_reported(entry, column):
    with pytest.raises(InputError, match=f"'{column}' resembles"):
        entry(**{column: 1})


def test_other_columns_are_listed_and_change_nothing(entry):
    others = ("notes", "theta_E", "id", "h0", "mag", "z_lens_err", "band", "source_id", "mag_G1")
    others += ("sigma_v", "sigma_v_err", "aperture_x", "aperture_radius", "seeing", "r_eff")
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
