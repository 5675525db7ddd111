from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from hypothesis import given
from hypothesis import strategies as st

from helpers.files import InputError
from lensh0.inputs.light_curves import LightCurves, read_light_curves

ROWS = [(59000.25, 19.125, 0.01, 20.5, 0.02), (59003.5, 19.25, 0.03, 20.75, 0.04)]
WIDE = "mjd,mag_A,magerr_A,mag_B,magerr_B\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("curves") / "lens.txt"

    def read(text):
        path.write_text(text, "utf-8")
        return read_light_curves(path)

    return read


def body(delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in ROWS)


def assert_same(curves, labels="AB"):
    found = sorted(zip(curves.time, curves.image, curves.value, curves.error, strict=True))
    expected = [(r[0], x, *r[i : i + 2]) for r in ROWS for x, i in zip(labels, (1, 3), strict=True)]
    assert found == expected


@pytest.mark.parametrize(
    "header, labels, is_flux",
    [
        ("mhjd,mag_A,magerr_A,mag_B,magerr_B", "AB", False),
        ("MJD,Mag A,Mag Err A,Mag D,Mag Err D", "AD", False),
        ("time (MJD),A_mag,A_err,B_mag,B_err", "AB", False),
        ("HJD [d],magA [mag],e_magA [mag],magB,e_magB", "AB", False),
        ("t,m_A1,m_A1_err,m_A2,m_A2_err", ("A1", "A2"), False),
        ("mjd,mag_AB,dmag_AB,mag_C,dmag_C", ("AB", "C"), False),
        ("mjd,flux_1 [nJy],flux_err_1 [nJy],flux_2 [nJy],flux_err_2 [nJy]", "12", True),
    ],
)
def test_wide_headers(read, header, labels, is_flux):
    assert_same(curves := read(f"{header}\n{body()}"), labels)
    assert curves.is_flux == is_flux


@pytest.mark.parametrize(
    "text",
    [
        WIDE.replace(",", "\t") + "====\t=====\t===\t===\t===\n" + body("\t"),
        WIDE.replace(",", "\t") + "N\tN\tN\t8N\tN\n" + body("\t"),
        "# image A and B, time in MJD, filter R, telescope WFI, seeing < 2\n" + WIDE + body(),
        "## Time delays\n##\n##  time  lc_A  err_A  lc_B  err_B\n##------\n" + body("   "),
        (WIDE + body()).replace(",", ";").replace(".", ","),
        WIDE + body().replace("59000.25", "2459000.75").replace("59003.5", "2459004.0"),
        WIDE
        + body().replace("59000.25", "2020-05-31T06:00").replace("59003.5", "2020/06/03 12:00"),
        WIDE + body() + body() + "59009,nan,0.1,99.99,0\n59010,,,--,--\n",
        "mjd,mag_A,magerr_A [mmag],mag_B,magerr_B\n"
        + body().replace("0.01,", "10,").replace("0.03,", "30,"),
    ],
)
def test_files_as_people_have_them(read, text):
    assert_same(read(text))


@pytest.mark.parametrize("form", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.basic"])
def test_long_tables_in_every_format(tmp_path, form):
    rows = [(r[0], x, *r[i : i + 2], "r", "VST") for r in ROWS for x, i in (("B", 3), ("A", 1))]
    table = Table(rows=rows, names=["mjd", "image", "mag", "mag_err", "band", "telescope"])
    table.write(tmp_path / "lens", format=form)
    assert_same(curves := read_light_curves(tmp_path / "lens"))
    assert set(curves.filter) == {"r"} and set(curves.telescope) == {"VST"}


def test_tables_in_memory_are_read_like_files():
    frame = pd.DataFrame(ROWS, columns=WIDE.strip().split(","))
    dates = pd.to_datetime(["2020-05-31 06:00", "2020-06-03 12:00"])
    quantities = QTable.from_pandas(frame)
    quantities["mjd"] = (quantities["mjd"] * u.d).to(u.min)
    with_gap = frame.reindex([0, 5, 1])
    for table in (frame, with_gap, frame.assign(mjd=dates).set_index("mjd"), quantities):
        curves = read_light_curves(table)
        assert_same(replace(curves, time=curves.time.round(8)))
    with pytest.raises(InputError, match="^mine, row 2: magerr_A is 0"):
        read_light_curves(frame.assign(magerr_A=[0.1, 0]), "mine")


@pytest.mark.parametrize(
    "text, message",
    [
        (WIDE + body() + "59009,bright,0.1,20,0.1\n", "row 4: mag_A is 'bright'"),
        (WIDE + body() + "59009,19,0,20,0.1\n", "row 4: magerr_A is 0"),
        (WIDE + body() + "59009,19,0.1\n", "row 4: the row has 3 cells"),
        (WIDE + body() + "03/04/2020,19,0.1,20,0.1\n", "row 4: .*YYYY-MM-DD"),
        (WIDE + body() + "9009,19,0.1,20,0.1\n", "row 4: the time is .* days from the others"),
        (WIDE.replace("magerr_B", "other") + body(), "mag_B has no column of uncertainties"),
        (WIDE.replace("mjd", "when") + body(), "no column of times"),
        ("mjd,image,mag,mag_err\n1,A,19,0.1\n", "2 to 6 images, found 1"),
        ("mjd,image,mag,mag_err\n1,,19,0.1\n", "row 2: image is empty"),
        ("lens,mjd,image,mag,mag_err\nx,1,A,19,0.1\ny,1,B,19,0.1\n", "holds 2 lenses"),
        (WIDE + "2020.41,19,0.1,20,0.1\n2020.42,19,0.1,20,0.1\n", "seem to be in years"),
        ("mjd,mag,mag_err\n1,19,0.1\n", "found no light curves"),
        (body(), "found no header with the columns mjd"),
    ],
)
def test_a_bad_file_is_refused_with_its_row_and_cause(read, text, message):
    with pytest.raises(InputError, match=f"lens.txt.*{message}"):
        read(text)


@given(
    st.lists(
        st.tuples(st.floats(0, 3e4), st.floats(-1e9, 1e9), st.floats(1e-9, 1e9)),
        min_size=2,
        unique=True,
    )
)
def test_a_written_table_is_read_back(read, rows):
    time, value, error = np.transpose(rows)
    curves = LightCurves(time, np.resize(["A", "b 2"], len(rows)), value, error, is_flux=True)
    for again in (read(curves.table().to_csv(index=False)), read_light_curves(curves.table())):
        assert again.table().equals(curves.table())


@given(st.integers(0, 90), st.integers(0, 5), st.text('0123456789.,-e\n\t"#[(_ABmé', max_size=6))
def test_a_damaged_file_is_read_or_refused(read, start, length, insert):
    text = WIDE + body()
    with suppress(InputError):
        curves = read(text[:start] + insert + text[start + length :])
        assert np.isfinite(curves.time + curves.value).all() and (curves.error > 0).all()


def test_the_real_curves_are_read(reference):
    curves = {x.stem: read_light_curves(x) for x in (reference / "curves/real").iterdir()}
    assert len(curves["HE0435"].time) == 4 * 884 and curves["GRAL1131"].labels == ("AB", "C", "D")
    assert len(set(curves["RXJ1131"].telescope)) == 4 and curves["RXJ1131"].seeing is not None
