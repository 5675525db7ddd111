import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from helpers.files import InputError
from lensh0.inputs.tables import reader as tables
from lensh0.inputs.tables.columns import Columns
from lensh0.inputs.tables.numbers import parse_number

COLUMNS = Columns(("name", "dt_B"), ("zero_point",), units={"dt_B": "d", "zero_point": ""})
CLEAN = "name,dt_B,zero_point\n007,-1.5,25.125\nNA,2.25,\n1e5,3,24\nCafé,4,24\n"
VALUES = [("007", -1.5, 25.125), ("NA", 2.25, 0), ("1e5", 3, 24), ("Café", 4, 24)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def rows(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tables.read_table(path, COLUMNS).rows

    return rows


def values(rows):
    assert [row.error for row in rows] == [None] * len(rows)
    return [(row.text("name"), row.number("dt_B"), row.number("zero_point", 0)) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ,\xa0"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n").replace("point,", "point"),
        CLEAN.replace("\n", "\n\n,,\n# a comment\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("2.25", "２．２５"),
        CLEAN.replace("007", '"007" '),
        CLEAN.replace("name,dt_B,zero_point", "# NAME,DT_b,Zero Point"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        'My 5" lenses, by name\n\n' + CLEAN,
        "The name and dt_B of each lens\n" + CLEAN.replace("name,dt_B", "name,dt_B (days)"),
        CLEAN.replace("2.25,", "2.25,--").replace(",", "  "),
        "# "
        + CLEAN.replace("2.25,", "2.25,nan").replace(",", " ").replace(" -", "\t-")
        + "# the end of it\n",
        CLEAN.replace("point\n", "point\n,days,--\n----,---,---\n"),
        "name,Δt_B [h],zero_point\n007,-36,25.125\nNA,54,\n1e5,72,24\nCafé,96,24\n",
        "name,dt_B,zero_point\n,h,%\n007,-36,2512.5\nNA,54,\n1e5,72,2400\nCafé,96,2400\n",
    ],
)
def test_text_variants_give_the_clean_values(read, content):
    assert values(read(content)) == VALUES


UNICODE = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", *UNICODE])
def test_a_short_file_keeps_its_letters_in_every_encoding(read, encoding):
    names = ["Café", "Señor Ångström", "12°", "Æø", "l’été – ü"]
    if encoding != "cp1252":
        names += ["κ", "J1206−4332", "透镜"]
    for name in names:
        assert values(read(f"name,dt_B\n{name},1\n".encode(encoding))) == [(name, 1, 0)]


def test_plain_text_is_read_without_the_slow_imports(tmp_path):
    (tmp_path / "t.csv").write_text("name,z_lens,z_source,ddt,ddt_err\na,0.5,2,3000,100\n")
    script = (
        "import sys\n"
        "from lensh0.inputs import entry, light_curves\n"
        "from lensh0.inputs.images import frames\n"
        "from lensh0.inputs.tables.published import read_chain_table\n"
        "assert read_chain_table(sys.argv[1])[0].ddt\n"
        "print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path / "t.csv"]
    imported = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[3]).split()
    assert not {"torch", "h5py", "scipy", "astropy", "pandas"} & set(imported)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "fits.gz", "votable", "ipac", "mrt"])
def test_typed_tables_convert_units_and_take_nan_as_empty(tmp_path, suffix):
    table = Table({"NAME": ["007", "NA"], "dt_B": [36.0, -48.0]}, units={"dt_B": "h"})
    table["zero_point"] = np.array([25.9463, np.nan], dtype=np.float32)
    form = {"votable": "votable", "ipac": "ascii.ipac", "mrt": "ascii.mrt"}.get(suffix)
    if suffix == "mrt":  # which has blanks, but no NaN
        table["zero_point"] = np.ma.array([25.9463, 1], mask=[False, True])
    table.write(tmp_path / f"t.{suffix}", format=form)
    rows = tables.read_table(tmp_path / f"t.{suffix}", COLUMNS).rows
    assert values(rows) == [("007", 1.5, 25.9463), ("NA", -2, 0)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("name,dt_B\n", "no rows"),
        ("a,b\n1,2\n", "no header"),
        ("name,delay\na,2\n", "missing required column dt_B"),
        ("name,dt_B,DT_B\na,1,2\n", "row 1: the column dt_B appears twice"),
        ("name,dt_B,zero_piont\na,1,2\n", "'zero_piont' resembles zero_point"),
        ("name,dt_B [km]\na,1\n", "the column dt_B is in km, not in d"),
        ("name,dt_B [h]\n,yr\na,1\n", "the column dt_B has yr and another unit"),
        ("name dt_B zero_point\n# h %\na 1 2\n", "row 2: the row of units needs a cell"),
        ('<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', "refers to other files"),
        ('name,dt_B\na,1\n"b,2\nc,3\n', "row 3: unbalanced quotes"),
        (CLEAN.encode("utf-16")[:-1], "damaged text"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04rest", "save the table as CSV"),
        ("# %ECSV 1.0\nname\n", "not a readable ECSV"),
    ],
)
def test_whole_file_problems(read, content, cause):
    with pytest.raises(InputError, match=f"t.csv.*{cause}"):
        read(content)


def test_a_no_break_space_is_a_space(read):
    assert values(read("name,dt_B\nPG\xa01115,1\n")) == [("PG 1115", 1, 0)]


def test_limits(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read(CLEAN)
    monkeypatch.setattr(tables, "MAX_TABLE_BYTES", 10)
    with pytest.raises(InputError, match="larger than the limit"):
        read(CLEAN)


def test_ragged_and_commented_rows_fail_alone(read):
    rows = read("Title\nname,dt_B,zero_point\na,1,5,\nb,1\n\n#c,1,2\nd,1,2\n")
    assert [row.where[-5:] for row in rows] == ["row 3", "row 4", "row 6", "row 7"]
    assert "4 cells" in rows[0].error and "2 cells" in rows[1].error and "'#'" in rows[2].error
    assert values(rows[3:]) == [("d", 1, 2)]


@pytest.mark.parametrize("body", ['a;"1,234";24.5', "a;1.234;24,5", "a;1,234;24"])
def test_a_possible_thousands_separator_is_refused(read, body):
    with pytest.raises(InputError, match="decimals or thousands"):
        values(read(f"name;dt_B;zero_point\n{body}\n"))


@pytest.mark.parametrize("cell", ["nan", "inf", "1e999", "1_0", "1.2.3", "1 234", "NA"])
def test_only_finite_numbers_parse(cell):
    with pytest.raises(InputError, match="not a finite number"):
        parse_number(cell, "x")


@given(
    st.lists(
        st.tuples(
            st.tuples(
                st.sampled_from("a7é星"), st.text('an ,;"\t\n', max_size=6), st.sampled_from("z0")
            ).map("".join),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_written_tables_read_back(read, rows, delimiter, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("name", "dt_B"), *rows])
    assert values(read(text.getvalue().encode(encoding))) == [(*row, 0) for row in rows]


@given(st.sampled_from([b"", CLEAN.encode(), b"SIMPLE  =", b"\xff\xfe", b"sep="]), st.binary())
def test_junk_gives_rows_or_names_the_file(read, start, junk):
    try:
        assert read(start + junk)[0].text("name") == "007"
    except InputError as error:
        assert "t.csv" in str(error)
