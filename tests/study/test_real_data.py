"""`make real-data`, on mirrors that these tests write. No test reaches the network."""

import hashlib
import io
import socket
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import lensh0
from helpers.files import InputError
from lensh0.study import real_data


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def urlopen(url, timeout):
        raise urllib.error.URLError(socket.gaierror(-3, "Temporary failure in name resolution"))

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    monkeypatch.delenv("LENSH0_MIRROR", raising=False)


CURVE = b"mjd,image,mag,mag_err,seeing,telescope\n1.5,A,19.0,0.02,1.0,VST\n"


def write_curves(mirror, curves, data):
    """A copy of a file, or its rows in a database, among rows that the authors' cuts remove."""
    (path := mirror / curves["file"]).parent.mkdir(parents=True, exist_ok=True)
    if "lens" not in curves:
        path.write_bytes(data)
        return
    good = pd.read_csv(io.BytesIO(data))
    error = good.pop("mag_err")
    good = good.assign(lens=curves["lens"], mag_scatter=error / 2, mag_fisher=1.5 * error)
    table = pd.concat([good[::-1], good[:1].assign(seeing=2.9), good[:1].assign(mag_scatter=0.2)])
    with closing(sqlite3.connect(path)) as database:
        table.to_sql("photometry", database, if_exists="append", index=False)


def write_mirror(mirror, arrays_of, curves_of=lambda name: CURVE):
    """Write every source in its own format, and return the facts with the hashes of these files."""
    facts, contents = real_data.read_facts(), {}
    for name, lens in facts["lenses"].items():
        write_curves(mirror, lens["curves"], curves_of(name))
        for colour, band in lens["images"].items():
            image, noise, psf = arrays_of(f"{name}_{colour}")
            arrays = contents.setdefault(band["pixels"], {"image_data": image})
            if band["pixels"].endswith(".hdf5"):
                arrays |= {"background_rms": 0.5, "exposure_map": np.full(image.shape, 4.0)}
            elif "rms" not in band:
                arrays["noise_map"] = noise
            contents.setdefault(band["psf"], {})[band["psf_array"]] = 3 * psf
    for name, arrays in contents.items():
        (path := mirror / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".py"):
            lines = [
                f"{k} = np.array({a.tolist()})".replace("nan", "np.nan") for k, a in arrays.items()
            ]
            start = ["import numpy as np", "raise SystemExit", "image_data = np.array([[0.]])"]
            path.write_text("\n".join(start + lines).replace("], ", "],\n  "))
        else:
            with h5py.File(path, "w") as file:
                file.update(arrays)
    for name in facts["sha256"]:
        facts["sha256"][name] = hashlib.sha256((mirror / name).read_bytes()).hexdigest()
    return facts


def test_a_mirror_gives_a_catalogue_and_a_damaged_one_is_refused(tmp_path):
    image = np.random.default_rng(0).normal(0, 4, (70, 36)).round(1)
    facts = write_mirror(tmp_path, lambda name: (image, np.full(image.shape, 0.25), np.eye(3)))
    table = pd.read_csv(real_data.build(tmp_path / "out", tmp_path, facts))
    assert (len(table), table["band_of"].count()) == (9, 3)
    assert (tmp_path / "out/curves/J1606.csv").read_bytes() == CURVE
    noise = {name: fits.getdata(tmp_path / "out" / name) for name in table["noise"]}
    assert_allclose(noise["DES0408_F160W/noise.fits"] ** 2, 0.25 + image.clip(0) / 4, rtol=1e-6)
    assert_allclose(noise["WFI2033_F115W/noise.fits"], 0.25)
    expected = 0.0057**2 + image.clip(0) / 1428
    assert_allclose(noise["WGD2038_F814W/noise.fits"] ** 2, expected, rtol=1e-6)
    assert np.argwhere(np.isnan(noise["HE0435_F814W/noise.fits"])).tolist() == [[68, 31]]
    assert_allclose(fits.getdata(tmp_path / "out" / table["psf"][0]), np.eye(3) / 3)
    with pytest.raises(InputError, match="he0435_f115W.py: its SHA-256 is"):
        real_data.build(tmp_path / "other", tmp_path)
    with pytest.raises(InputError, match="cannot be read from LENSH0_MIRROR"):
        real_data.build(tmp_path / "other", tmp_path / "empty")
    assert not (tmp_path / "other").exists()


@pytest.mark.long
def test_the_result_equals_the_reference_files(reference, tmp_path):
    def arrays_of(name):
        roles = ("image", "noise", "psf")
        return [fits.getdata(reference / "real" / name / f"{r}.fits").astype(float) for r in roles]

    curves = {path.stem: path for path in (reference / "curves/real").iterdir()}
    facts = write_mirror(tmp_path, arrays_of, lambda name: curves[name].read_bytes())
    out = tmp_path / "out"
    real_data.build(out, tmp_path, facts)
    for name in ("tdcosmo.csv", "published.csv", "sample.csv"):
        ours, theirs = (pd.read_csv(f / name, index_col="name") for f in (out, reference / "real"))
        theirs = theirs.replace(r"^\.\./curves/real/", "curves/", regex=True)
        pd.testing.assert_frame_equal(ours, theirs, check_like=True, check_exact=True)
    known, sources = real_data.read_facts(), pd.read_csv(reference / "curves/sources.csv")
    for name, path in ours["light_curves"].dropna().items():
        (row,) = sources[sources["file"] == curves[name].name].fillna("").itertuples()
        assert known["lenses"][name]["curves"]["file"] == f"{row.repository}/{row.path}"
        assert known["lenses"][name]["curves"].get("lens", "") == row.lens
        assert known["repositories"][row.repository] == row.commit
        assert known["sha256"][f"{row.repository}/{row.path}"] == row.sha256
        if row.lens:
            tables = map(pd.read_csv, (out / path, curves[name]))
            tables = (x.sort_values(list(x), ignore_index=True) for x in tables)
            pd.testing.assert_frame_equal(*tables, check_exact=True)
        else:
            assert hashlib.sha256((out / path).read_bytes()).hexdigest() == row.sha256
    for path in out.glob("*/*.fits"):
        ours, header = fits.getdata(path, header=True)
        theirs, expected = fits.getdata(reference / "real" / path.relative_to(out), header=True)
        cards = [{k: v for k, v in h.items() if k != "COMMENT"} for h in (header, expected)]
        for key, value in cards[1].items():
            close = pytest.approx(value, rel=1e-7, abs=0) if key.startswith("CD") else value
            assert cards[0].pop(key) == close
        assert not cards[0]
        if not path.match("DES0408*/noise.fits"):  # the mirror's exposure maps are made up
            assert_allclose(ours, theirs, rtol=1e-6)
    sources = pd.concat(pd.read_csv(reference / f"real/{x}sources.csv") for x in ("", "sample_"))
    for row in sources.itertuples():
        assert known["repositories"][row.repository] == row.commit
        assert known["sha256"][f"{row.repository}/{row.image_path}"] == row.image_sha256
        assert known["sha256"][f"{row.repository}/{row.psf_path}"] == row.psf_sha256
    assert len(lensh0.check(out / "tdcosmo.csv").lenses) == 6
    sample = lensh0.check(out / "sample.csv").lenses
    assert len(sample) == 11 and all("light curves" in lens.assumed for lens in sample)


def test_a_download_is_pinned_to_its_commit(monkeypatch):
    facts = {"repositories": {"a/b": "c0ffee"}, "sha256": {}}
    url = b"https://raw.githubusercontent.com/a/b/c0ffee/d/e.py"
    facts["sha256"]["a/b/d/e.py"] = hashlib.sha256(url).hexdigest()
    monkeypatch.setattr(urllib.request, "urlopen", lambda url, timeout: io.BytesIO(url.encode()))
    assert real_data.fetch("a/b/d/e.py", facts, None) == url


def test_without_a_network_it_says_so(tmp_path):
    with pytest.raises(SystemExit, match="no network connection.*LENSH0_MIRROR=DIR"):
        real_data.main(str(tmp_path))


@pytest.mark.parametrize("value", ["np.array([[open('f', 'w')]])", "np.array([1]) * 2", "[1, [2]]"])
def test_python_that_is_not_plain_numbers_is_refused(value):
    with pytest.raises(InputError, match="a.py: cannot read x"):
        real_data.read_array("a.py", f"x = np.array([1])\nx = {value}".encode(), "x")
