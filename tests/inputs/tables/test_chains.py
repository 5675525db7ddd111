import io

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from helpers.files import InputError
from lensh0.inputs.tables.chains import read_chain, read_samples
from lensh0.inputs.tables.published import read_chain_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("chains") / "samples"

    def samples(content):
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [column.tolist() for column in read_samples(path)]

    return samples


@pytest.mark.parametrize(
    ("content", "weights"),
    [
        ("2500.5\n3000\n", [1, 1]),
        ("# Ddt samples in Mpc\n\n2.5005e3\n# more\n3000", [1, 1]),
        ("ddt,dd\n2500.5,900\n3000,950\n", [1, 1]),
        ("Ddt\n2500,5\n3000\n", [1, 1]),
        ("ddt,weight,format_version\n2500.5,2,1\n3000,0,1\n", [2, 0]),
        ("Samples of ddt, final\nddt,weight\n2500.5,2\n3000,3\n", [2, 3]),
        ("# weight  D_dt [Mpc]\n2 2500.5\n3   3000\n", [2, 3]),
        ("ddt [kpc],weight\n2500500,2\n3000000,3\n", [2, 3]),
        ("ddt_kpc,weight\n2500500,2\n3000000,3\n", [2, 3]),
        ("Ddt (mpc)\n2500.5\n3000\n", [1, 1]),
        ("# Our D_dt [kpc], from run 3\n2500500\n3000000\n", [1, 1]),
        ("# ddt weight\n2500.5,2\n3000,3\n", [2, 3]),
        ("# ddt,weight\n2500.5 2\n# ddt,weight\n3000 3\n", [2, 3]),
        ("ddt,weight\nkpc,-\n2500500,2\n3000000,3\n", [2, 3]),
        ('```csv\nddt,weight\n"2,500.5",2\n3000,3\n```\n', [2, 3]),
        ("ddt;weight\n2.500,5;2\n3 000,0;3\n", [2, 3]),
        ("ddt weight\n2500.5\t2\n3000\t3\n", [2, 3]),
        ("Title\r\nDDT;Weights\r\n2500,5;0,5\r\n3000;3\r\n".encode("utf-16"), [0.5, 3]),
        (',"ddt"\n0,2500.5\n1,3000\n', [1, 1]),
        (np.array([[2500.5], [3000]], dtype=">f4"), [1, 1]),
        (np.array([(2500.5, 2), (3000, 3)], dtype=[("ddt", float), ("weight", int)]), [2, 3]),
    ],
)
def test_forms_of_one_chain(read, content, weights):
    assert read(content) == [[2500.5, 3000], weights]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("2500 1\n3000 2\n", "ambiguous"),
        ("2500,5\n3000,5\n", "ambiguous"),
        (np.ones((5, 2)), "ambiguous"),
        (np.array([{}, {}]), "not a .npy array of numbers"),
        ("h0\n70\n71\n", "no column is named ddt"),
        ("ddt,log_weight\n2500,1\n3000,2\n", "linear weights"),
        ("ddt\n2500\nnan\n", "row 3: the D_dt sample is 'nan', which is not a finite number"),
        (np.array([2500, np.nan]), "row 2: D_dt must be finite"),
        ("ddt [km/s]\n2500\n3000\n", "is in km/s, not in Mpc"),
        ("ddt,Ddt\n2500,1\n3000,2\n", "appears twice"),
        ("-1\n2500\n", "row 1: D_dt must be finite and positive"),
        ("25O0\n2500\n2600\n", "25O0"),
        ("ddt\n2500\nx\n", "row 3: the D_dt sample is 'x'"),
        ("ddt\n2,500\n3,000\n", "decimals or thousands"),
        ("ddt,weight\n2500,1\n3000\n", "row 3: the row has 1 cells"),
        ("ddt,weight\n2500,1\n3000,-1\n", "row 3: a weight"),
        ("ddt,weight\n2500,0\n3000,0\n", "every weight is zero"),
        ("ddt,weight,format_version\n2500,1,2\n3000,1,2\n", "newer than this release"),
        ("ddt\n", "no rows"),
        ("ddt\n2500\n#N/A\n2600\n", "row 3: the D_dt sample is '#N/A'"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@given(
    st.lists(st.tuples(st.floats(1, 1e5), st.floats(1e-300, 1e3)), min_size=2, max_size=5),
    st.sampled_from([",", ";", "\t", " ", " , "]),
    st.sampled_from(["", "# "]),
)
def test_written_samples_read_back(read, rows, delimiter, mark):
    text = mark + "\n".join(delimiter.join(map(str, row)) for row in [("ddt", "weight"), *rows])
    assert read(text) == np.transpose(rows).tolist()


@given(
    st.binary() | st.text('dt,;# "\n\t.-e019', min_size=1) | st.binary().map(b"\x93NUMPY".__add__)
)
def test_junk_gives_distances_or_names_the_file(read, junk):
    try:
        assert min(read(junk)[0]) > 0
    except InputError as error:
        assert "/samples" in str(error).replace("\\", "/")


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits"])
@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize("column", ["model", "model [kpc]"])
def test_the_named_column_is_read_in_its_unit_from_any_format(tmp_path, suffix, column):
    table = Table({"ddt": [1.0, 2.0], "model [kpc]": [2500500.0, 3e6]})
    table.write(path := tmp_path / f"samples.{suffix}")
    chain = read_chain(path, column)
    assert chain.ddt == pytest.approx([2500.5, 3000]) and chain.unused == ["ddt"]


def test_a_bad_row_of_the_table_fails_alone(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("Name;Samples;z_lens;z_source\n007;a.txt;0,5;2\nb;b.txt;2;1\nc;;1;2\n")
    good, *bad = read_chain_table(path)
    assert (good.name, good.z_lens, good.z_source, good.error) == ("007", 0.5, 2, None)
    assert good.samples == tmp_path / "a.txt"
    assert "greater than z_lens" in bad[0].error and bad[1].error.startswith("samples is empty")


def test_published_chains(reference):
    entries = read_chain_table(reference / "chains/lenses.csv")
    for entry, n, first in zip(entries, (300_000, 67_570), (2474.335, 5984.167), strict=True):
        ddt, weights = read_samples(entry.samples)
        assert len(ddt) == weights.sum() == n
        assert ddt[0] == pytest.approx(first, abs=1e-3)
