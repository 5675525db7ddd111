"""Columns, rows and keys that change what a table means are used or refused, and never ignored."""

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from helpers.files import InputError
from helpers.settings import read_yaml
from lensh0.analysis.by_published import published_outcomes
from lensh0.cosmology.apertures import response
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.kinematics import Aperture, OffsetAperture, read_kinematics
from lensh0.inputs.light_curves import read_light_curves
from lensh0.inputs.tables.chains import read_chain
from lensh0.inputs.tables.convergence import read_kappa_samples
from lensh0.inputs.tables.numbers import is_number
from lensh0.inputs.tables.published import read_chain_table

HEADER = "name,z_lens,z_source,ddt,ddt_err"
ROWS = ["a,0.3,0.66,2389,119", "b,0.45,1.69,2720,136", "c,0.63,1.39,5142,257"]
SLIT = "shape,size_1,size_2,seeing,sigma_v,sigma_v_err,{}\nbox,1,0.5,0.3,200,6,{}\n"


@pytest.fixture
def write(tmp_path):
    def file(*lines, name="table.csv"):
        (tmp_path / name).write_text("\n".join(lines))
        return tmp_path / name

    return file


@pytest.mark.parametrize(
    "label",
    [
        "cov_AB_AC",
        "corr_BC",
        "rho_BD",
        "dt_covariance",
        "dt_sys_B",
        "dt_unit",
        "use",
        "exclude",
        "lambda_int",
        "dt_ref",
        "aperture_offset",
        "moffat_beta",
        "oversampling",
    ],
)
def test_a_catalogue_refuses_what_it_would_misread(entry, label):
    with pytest.raises(InputError, match=f"'{label}' (would change the result|resembles)"):
        entry(**{label: 1})


@pytest.mark.parametrize("label", ["coverage", "discovery", "correction", "system", "reference"])
def test_remarks_are_only_listed(entry, label):
    assert entry(**{label: "x"}).unused == (label,)


@pytest.mark.parametrize(
    "label", ["weight", "ddt_sys", "ddt_unit", "corr_ddt_gamma", "slit_offset"]
)
def test_so_does_the_table_of_combine(write, label):
    with pytest.raises(InputError, match=f"'{label}' would change the result"):
        read_chain_table(write(f"{HEADER},{label}", f"{ROWS[0]},1"))


@pytest.mark.parametrize("label", ["x", "dx", "x_offset", "offset", "r", "x0", "v_rot", "cov"])
def test_and_a_table_of_apertures(write, label):
    with pytest.raises(InputError, match=f"'{label}' would change the result"):
        read_kinematics(write(SLIT.format(label, 1)))


# For each kind of table: its header, two rows, a misspelling, and where it lists unused columns.
KINDS = {
    "catalogue": ("name,image", "a,a", "b,b", "zero_piont", lambda x: read_catalogue(x)[0].unused),
    "combine": (HEADER, *ROWS[:2], "kapa_ext", lambda x: read_chain_table(x)[0].unused),
    "chain": ("ddt", "2500", "3000", "wieght", lambda x: read_chain(x).unused),
    "dispersions": (
        "shape,size_1,size_2,seeing,sigma_v,sigma_v_err",
        "box,1,1,0.3,200,6",
        "box,2,2,0.3,190,6",
        "mofat_beta",
        lambda x: read_kinematics(x)[1],
    ),
    "light curves": (
        "mjd,image,mag,mag_err",
        "1,A,19,0.1",
        "1,B,20,0.1",
        "telescop",
        lambda x: [note.removeprefix("unused columns: ") for note in read_light_curves(x).notes],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_table_has_the_same_rule_for_unknown_columns(write, kind):
    header, first, second, misspelt, unused_of = KINDS[kind]

    def unused(label):
        return list(unused_of(write(f"{header},{label}", f"{first},1", f"{second},1")))

    assert unused("remark") == ["remark"]
    with pytest.raises(InputError, match="'exclude' would change the result"):
        unused("exclude")
    with pytest.raises(InputError, match=f"'{misspelt}' (resembles|would change)"):
        unused(misspelt)


def test_the_unused_columns_of_further_tables_are_listed(write):
    write(SLIT.format("snr", 30), name="slit.csv")
    write("kappa_ext,gamma_ext", "0.01,0.1", "0.03,0.2", name="kappa.csv")
    table = write(f"{HEADER},kinematics,kappa_samples", f"{ROWS[0]},slit.csv,kappa.csv")
    (lens,) = read_chain_table(table)
    assert set(lens.unused) == {"snr (of kinematics)", "gamma_ext (of kappa_samples)"}


def test_apertures_off_the_centre_are_read_along_their_own_sides(write):
    (plain,) = read_kinematics(write(SLIT.format("center_ra,center_dec", "1,-2")))[0].apertures
    (turned,) = read_kinematics(write(SLIT.format("center_x,center_y,rotation", "2,1,90")))[
        0
    ].apertures
    assert plain[1:] == (1, -2) == pytest.approx(turned[1:])
    with pytest.raises(InputError, match="'angle' turns an aperture"):
        read_kinematics(write(SLIT.format("center_x,angle", "2,1")))
    with pytest.raises(InputError, match="row 3: it repeats an earlier row"):
        read_kinematics(write(SLIT.format("bin", 1) + "box,1,0.5,0.3,200,6,2"))


@pytest.mark.parametrize("shape, sizes", [("box", (1, 0.3)), ("annulus", (0.2, 0.6))])
def test_an_aperture_off_the_centre_catches_what_random_photons_do(shape, sizes):
    rng, radii = np.random.default_rng(0), np.array([0.01, 0.3, 0.7, 1.0, 1.4, 3.0])
    z = radii[:, None] * np.exp(2j * np.pi * rng.random(200_000)) - (0.8 - 0.4j)
    z += rng.normal(0, 0.4 / 2.3548, (200_000, 2)).view(complex)[:, 0]
    box = (abs(z.real) < sizes[0] / 2) & (abs(z.imag) < sizes[1] / 2)
    caught = box if shape == "box" else (sizes[0] < abs(z)) & (abs(z) < sizes[1])
    found = response(OffsetAperture(Aperture(shape, *sizes, 0.4), 0.8, -0.4), radii)
    assert found == pytest.approx(caught.mean(1), abs=0.003) and found.max() > 0.04


@pytest.mark.parametrize(
    "lower, upper",
    [("e_dt_B", "E_dt_B"), ("dt_err_B-", "dt_err_B+"), ("dt_B_err_lo", "dt_B_err_hi")],
)
def test_uneven_delays_get_the_moments_of_both_sides(write, lower, upper):
    header = f"name,image,z_lens,z_source,x_A,y_A,x_B,y_B,dt_B,{upper},{lower}"
    path = write(header, "a,a.fits,0.5,2,1,0,-1,0,20,3,-1", "b,a.fits,0.5,2,1,0,-1,0,20,,2")
    uneven, even = read_catalogue(path)
    pulls = ndtri((np.arange(100_000) + 0.5) / 100_000)
    draws = 20 + pulls * np.where(pulls > 0, 3, 1)
    moments = uneven.delays[0], uneven.delay_covariance[0][0]
    assert moments == pytest.approx((draws.mean(), draws.var()), rel=1e-3)
    assert "20 +3 -1" in uneven.uneven
    assert (even.delays, even.delay_covariance, even.uneven) == ((20,), ((pytest.approx(4),),), "")


def test_an_uneven_distance_keeps_its_percentiles(write):
    (lens,) = read_chain_table(
        write("name,z_lens,z_source,ddt,e_ddt,E_ddt", "a,0.5,2,3000,200,300")
    )
    assert lens.ddt == (3000, 2800, 3300)


@pytest.mark.parametrize(
    "last", ["Total,1,2,3000,100", "Σ,1.38,3.74,10251,512", "all,0.46,1.25,3417,171"]
)
def test_a_spreadsheets_total_is_no_lens(write, last):
    *lenses, total = read_chain_table(write(HEADER, *ROWS, last))
    assert "spreadsheet's total" in total.error and not any(lens.error for lens in lenses)


@pytest.mark.parametrize(
    "row, cause",
    [
        ("d,0.3,0.66,2389,119", "same redshifts and distance as 'a'"),
        ("d,0.74,1.79,5685,0.284", "ddt_err is 0.005% of D_dt"),
        ("d,0.74,1.79,5685,5", "per cent"),
    ],
)
def test_a_repeated_or_impossibly_precise_distance_is_left_out(write, row, cause):
    entries = read_chain_table(write(HEADER, *ROWS, row))
    outcomes, _ = published_outcomes(entries, "normal", False)
    assert [lens.used for lens in outcomes] == [True, True, True, False]
    assert cause in outcomes[3].reason


@given(values=st.lists(st.floats(-0.3, 0.5), min_size=2, max_size=9))
def test_samples_of_kappa_need_no_header(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "kappa.txt"
    found = []
    for header in ("kappa_ext\n", "", "# From ray tracing\n\n"):
        path.write_text(header + "\n".join(f"{value:.5f}" for value in values))
        found.append(read_kappa_samples(path))
    path.write_text("\n".join(f'"{value:.5f}",' for value in values))
    found.append(read_kappa_samples(path))
    path.write_text("\n".join(f"{value:.5f}".replace(".", ",") for value in values))
    assert found == [read_kappa_samples(path)] * 4


def test_samples_of_kappa_have_one_weight_and_are_no_bare_grid(write):
    with pytest.raises(InputError, match="'old_weight' would change"):
        read_kappa_samples(write("kappa_ext,weight,old_weight", "0,1,1", "0.1,1,2"))
    with pytest.raises(InputError, match="an even grid"):
        read_kappa_samples(write("kappa_ext,f", *(f"{i / 100},{i}" for i in range(20))))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a: 1\nb: 2\na: 3", "line 3 repeats the key 'a'"),
        ("a: {low: 1, low: 2}", "repeats the key 'low'"),
        ("[a]: 1", "a key that is no text"),
        ("[" * 600 + "]" * 600, "nested too deeply"),
    ],
)
def test_yaml_is_refused_with_its_cause(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_yaml(write(text))


def test_yaml_may_still_merge_keys(write):
    text = "a: &a {x: 1, y: 2}\nb: &b {<<: *a, x: 3}\nc: {<<: [*b, *a]}"
    assert read_yaml(write(text)) == yaml.safe_load(text)


@pytest.mark.parametrize("filler", ["1", " ", "1 ", "1,"])
def test_an_enormous_cell_is_refused(write, filler):
    """In quadratic time, this would take minutes."""
    cell = "1" + filler * (120_000 // len(filler)) + "x"
    assert not is_number(cell)
    (lens,) = read_chain_table(write(HEADER, f'a,0.5,2,"{cell}","{cell}"'))
    assert "not a finite number" in lens.error


@pytest.mark.parametrize("name", ["kinematics/rung3", "kinematics/tdcosmo", "chains/lenses"])
def test_no_published_distance_is_taken_for_a_slip(reference, name):
    outcomes, _ = published_outcomes(read_chain_table(reference / f"{name}.csv"), "normal", False)
    assert all(lens.used for lens in outcomes)
