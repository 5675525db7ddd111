"""A mistake in the input gives the clean result, a flag or a refusal: never a trusted wrong H0."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from typer.testing import CliRunner

import lensh0
from helpers.lensing.distances import time_delay_distance
from lensh0.analysis import one_lens
from lensh0.analysis.outcome import Outcome
from lensh0.cli import app
from lensh0.run import workers

EXAMPLE = Path(__file__).parents[2] / "data/example"
ROLES = ("image", "noise", "psf")
DELAYS = [f"{kind}_{label}" for kind in ("dt", "dt_err") for label in "BCD"]
POSITIONS = [f"{axis}_{label}" for axis in "xy" for label in "ABCD"]


class Lens:
    """The example's first quad, with a κ_ext of 0.1, to be changed and then written."""

    def __init__(self, folder):
        self.folder = folder
        self.row = pd.read_csv(EXAMPLE / "catalogue.csv").iloc[2].to_dict() | {"kappa_ext": 0.1}
        self.hdus = {
            r: fits.PrimaryHDU(*fits.getdata(EXAMPLE / self.row[r], header=True)) for r in ROLES
        }
        self.row |= {role: f"{role}.fits" for role in ROLES}

    def write(self, *changes):
        for role, hdu in self.hdus.items():
            hdu.writeto(self.folder / f"{role}.fits", overwrite=True)
        table = pd.DataFrame([self.row | change for change in changes or [{}]])
        table.to_csv(self.folder / "catalogue.csv", index=False)
        return self.folder / "catalogue.csv"

    def infer(self, *changes, **options):
        options = {"method": "bnn", "workers": 1, "overwrite": True} | options
        return lensh0.infer(self.write(*changes), self.folder / "out", **options)


@pytest.fixture
def lens(tmp_path):
    return Lens(tmp_path)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    lens = Lens(tmp_path_factory.mktemp("clean"))
    result = lens.infer().lenses.iloc[0]
    assert result["status"] == "ok"
    return lens.folder, result


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def scale_columns(lens, columns, factor):
    lens.row |= {column: factor * lens.row[column] for column in columns}


def misspell(lens, column, at, how):
    at %= len(column)
    start, letter, end = column[:at], column[at], column[at + 1 :]
    label = (
        start + {"drop": end, "double": 2 * letter + end, "swap": end[:1] + letter + end[1:]}[how]
    )
    lens.row[label] = lens.row.pop(column)


def set_card(lens, role, card):
    lens.hdus[role].header.update([card])


def raise_to(lens, power):
    lens.hdus["noise"].data = lens.hdus["noise"].data ** power


def swap(lens, a, b):
    lens.row[a], lens.row[b] = lens.row[b], lens.row[a]


COLUMNS = [
    "pixel_scale",
    "z_lens",
    "z_source",
    "x_A",
    "y_C",
    "dt_B",
    "dt_err_D",
    "kappa_ext",
    *ROLES,
]
CARDS = [
    *(("BUNIT", unit) for unit in ("ELECTRONS", "ADU", "Jy", "mJy", "MJy/sr", "K", "s", "")),
    *(("CDELT1", -0.1 / 3600), ("CDELT2", 0.08), ("CUNIT1", "arcsec"), ("CTYPE1", "PIXEL")),
    *(("MAGZERO", 17.0), ("MAGZERO", 33.0), ("OVERSAMP", 4), ("PIXELSCL", 0.13), ("BSCALE", 1.0)),
    *(("EXTNAME", "VARIANCE"), ("EXTNAME", "WHT"), ("EXTNAME", "DQ"), ("SATURATE", 5.0)),
]
UNIT_SLIPS = st.sampled_from([-1, 24, 1 / 24, 1 / 7, 1 / 365.25, 86400, 1e3, 1 / 3600, 1 / 0.08])
POSITIONS = [f"{axis}_{label}" for axis in "xy" for label in "ABCD"]
GROUPS = [DELAYS, POSITIONS, POSITIONS[:4], ["pixel_scale"], ["z_lens"], ["dt_C"]]
PAIRS = [
    ("z_lens", "z_source"),
    ("dt_B", "dt_D"),
    ("x_A", "y_A"),
    ("image", "noise"),
    ("psf", "noise"),
]
CORRUPTIONS = st.one_of(
    st.tuples(st.just(scale_columns), st.sampled_from(GROUPS), UNIT_SLIPS),
    st.tuples(
        st.just(misspell),
        st.sampled_from(COLUMNS),
        st.integers(0, 10),
        st.sampled_from(["drop", "double", "swap"]),
    ),
    st.tuples(st.just(set_card), st.sampled_from(ROLES), st.sampled_from(CARDS)),
    st.tuples(st.just(raise_to), st.sampled_from([2, -2, -1])),
    st.sampled_from([(swap, *pair) for pair in PAIRS]),
)


@given(CORRUPTIONS)
def test_one_corruption_never_gives_a_trusted_wrong_h0(clean, corruption):
    folder, expected = clean
    corruption[0](lens := Lens(folder), *corruption[1:])
    try:
        found = lens.infer().lenses.iloc[0]
    except lensh0.InputError:
        return
    if found["status"] == "ok":
        assert abs(found["h0_median"] - expected["h0_median"]) < 0.5 * expected["h0_std"]
    else:
        assert found["reason"]


@pytest.mark.parametrize(("factor", "hint"), [(24, "in hours"), (1 / 7, "in weeks"), (0.4, "far")])
def test_absurd_delays_are_flagged_with_their_likely_unit(lens, factor, hint):
    scale_columns(lens, DELAYS, factor)
    (outcome,) = lens.infer(h0_prior=(50, 90)).outcomes
    assert outcome.status == "flagged" and hint in outcome.reason


def test_what_a_network_of_the_papers_kind_cannot_see_is_flagged(lens):
    original = lens.hdus["image"].data.copy()
    column, row = (round(lens.row[f"{axis}_B"] / 0.08 + 31.5) for axis in "xy")
    for pixels, cause in [(np.s_[row, column], "quasar B"), (np.s_[30:34, 30:34], "lens galaxy")]:
        lens.hdus["image"].data = original.copy()
        lens.hdus["image"].data[pixels] = np.nan
        assert f"the core of {cause}" in lens.infer(network="general").outcomes[0].reason.replace(
            "the lens", "lens"
        )
    noise = np.random.default_rng(0).normal(0, lens.hdus["noise"].data)
    lens.hdus["image"].data = ndimage.gaussian_filter(original, 3) + noise
    for network in ("general", "telescopes"):
        assert "ground-based seeing" in lens.infer({"psf": ""}, network=network).outcomes[0].reason


@pytest.mark.parametrize(
    ("cells", "status", "cause"),
    [
        (dict.fromkeys(DELAYS + POSITIONS, ""), "failed", "--method fit finds them"),
        ({"x_G1": 5, "y_G1": 1}, "flagged", "leaves out the companions (G1)"),
    ],
)
def test_the_network_does_not_pass_what_it_leaves_out(lens, cells, status, cause):
    (outcome,) = lens.infer(cells).outcomes
    assert outcome.status == status and cause in outcome.reason


def test_only_the_default_network_takes_a_supernova(lens):
    assert lens.infer({"source": "supernova"}).outcomes[0].used
    assert "supernova" in lens.infer({"source": "supernova"}, network="general").outcomes[0].reason


def test_the_network_predicts_the_delays_that_a_lens_lacks(lens):
    row = lens.infer(dict.fromkeys(DELAYS, "") | {"kappa_ext": 0}).lenses.iloc[0]
    truth = pd.read_csv(EXAMPLE / "truth.csv").iloc[2]
    assert row["status"] == "modelled" and np.isnan(row["h0_median"])
    for label in "BCD":
        delay, error = row[f"dt_predicted_{label}"], row[f"dt_predicted_{label}_std"]
        assert abs(delay - truth[f"dt_{label}"]) < 3 * error < 0.6 * delay


def test_one_lens_counts_once(lens):
    results = lens.infer({}, {"name": "copy"})
    assert results.lenses["status"].tolist() == ["ok", "flagged"]
    once = lens.infer().summary["h0_std"]
    assert results.summary["h0_std"] == pytest.approx(once)
    results = lens.infer({}, {"name": "other delays", "dt_B": 12.5})
    assert results.lenses["status"].tolist() == ["ok", "ok"] and results.summary["n_used"] == 1
    assert results.summary["h0_std"] == pytest.approx(once)
    other = {"name": "b", "image": str(EXAMPLE / "images/lens00003_image.fits")}
    for change, shared in [(other, "delays"), ({"name": "b", "dt_B": 12.0}, "image")]:
        (warning,) = lensh0.check(lens.write({}, change)).warnings
        assert f"have the same {shared}" in warning


def test_a_modelled_lens_and_its_band_are_a_result(lens, monkeypatch):
    export, seen = {"lens_model_list": ["SIS"], "kwargs_lens": [{"theta_E": 1.0}]}, []

    def by_fit(observation, *_):
        seen.append([band.name for band in observation.bands])
        mean, notes = np.ones(11), ("=a", "b")
        return Outcome(
            observation.name, "modelled", mean=mean, std=mean, export=export, notes=notes
        )

    monkeypatch.setattr(one_lens, "by_fit", by_fit)
    monkeypatch.setattr(workers, "_in_workers", lambda _, *job: workers._in_this_process(*job[:2]))
    lens.row |= dict.fromkeys(DELAYS, "")
    band = {"name": "b", "band_of": "a", "image": str(EXAMPLE / "images/lens00002_image.fits")}
    out, catalogue = lens.folder / "out", lens.write(band, {"name": "a", "remark": 200})
    result = command("infer", catalogue, "--out", out, "--method", "fit", "--no-multipoles")
    assert result.exit_code == 0 and "Modelled 1 of 1 lenses" in result.stdout
    assert result.stderr == "note: unused columns: remark\n" and seen == [["b"]]
    table, summary = pd.read_csv(out / "lenses.csv"), json.loads((out / "summary.json").read_text())
    assert table["status"].tolist() == ["band", "modelled"] and table["notes"][1] == "'=a; b"
    assert [summary[f"n_{key}"] for key in ("lenses", "used", "modelled", "bands")] == [1, 0, 1, 1]
    assert summary["settings"]["multipoles"] is False
    models = json.loads((out / "models.json").read_text())["lenses"]
    assert models == {"a": {"status": "modelled", **export}}


def test_one_image_gives_a_catalogue_to_complete(lens):
    errors = fits.ImageHDU(lens.hdus["noise"].data, name="ERR")
    hdus = [lens.hdus["image"], errors, fits.ImageHDU(lens.hdus["psf"].data, name="PSF")]
    fits.HDUList(hdus).writeto(image := lens.folder / "lens00002.fits.gz")
    (row,) = lensh0.infer(image, lens.folder / "out").lenses.to_dict("records")
    assert row["status"] == "modelled" and 0 < row["fermat_B"] < row["fermat_C"] < row["fermat_D"]
    table = pd.read_csv(catalogue := lens.folder / "out/catalogue.csv")
    assert dict(table.loc[0, list(POSITIONS)]) == pytest.approx(
        {column: lens.row[column] for column in POSITIONS}, abs=0.02
    )
    known = ("z_lens", "z_source", "kappa_ext", "kappa_ext_err", *DELAYS)
    table = table.assign(**{k: lens.row[k] for k in known})
    table.to_csv(catalogue, index=False)
    lensh0.infer(image, lens.folder / "out", overwrite=True)  # leaves the user's edits alone
    found = lensh0.infer(catalogue, lens.folder / "second", network="general").summary
    listed = lens.infer(network="general").summary  # it reads no positions, which only seed it
    assert found["h0_median"] == pytest.approx(listed["h0_median"], abs=0.02 * listed["h0_std"])


def test_check_lists_every_problem_and_assumption(lens):
    result = command("check", lens.write())
    assert result.exit_code == 0 and "1 of 1 lenses are ready" in result.stdout
    for text in ("0.08″ (pixel_scale and the WCS)", "zero point 25.946 (default)", "noise.fits"):
        assert text in result.stdout
    bad = [
        {"name": "a", "psf": "none.fits", "dt_B": 2},
        {"name": "b", "x_A": 2.4, "y_A": 2.4, "dt_B": 1},
    ]
    result = command("check", lens.write({}, *bad, {"name": "c", "z_lens": 9}))
    assert result.exit_code == 1 and result.stdout.count("problem: ") == 3
    assert "none.fits: no such file" in result.stdout and "above the noise at A" in result.stdout
    assert command("check", lens.folder / "none.csv").exit_code == 2
    assert not (lens.folder / "out").exists()


@pytest.fixture
def combine(tmp_path):
    """Combine a chain of 3% width for each (H0 of the samples, further cells)."""

    def run(*chains, **options):
        rows = []
        for i, (h0, cells) in enumerate(chains):
            ddt = time_delay_distance(0.5, 2, h0) * np.random.default_rng(i).normal(1, 0.03, 4000)
            np.savetxt(tmp_path / f"{i}.txt", ddt)
            rows.append(
                {"name": f"n{i}", "samples": f"{i}.txt", "z_lens": 0.5, "z_source": 2} | cells
            )
        pd.DataFrame(rows).to_csv(tmp_path / "chains.csv", index=False)
        return lensh0.combine(tmp_path / "chains.csv", tmp_path / "out", overwrite=True, **options)

    return run


def test_chains_take_kappa_ext_from_their_table(combine):
    summary = combine((80, {"kappa_ext": 0.2, "kappa_ext_err": 0.032}), scatter=False).summary
    assert (summary["h0_median"], summary["h0_std"]) == pytest.approx((64.2, 3.25), abs=0.25)
    with pytest.raises(lensh0.InputError, match="'kext' resembles kappa_ext"):
        combine((80, {"kext": 0.2}))


def test_absurd_repeated_and_discordant_chains(combine):
    results = combine((70, {}), (7e4, {}), (70, {"samples": "0.txt"}))
    assert results.summary["n_used"] == 1 and results.summary["warnings"] == []
    assert "in Gpc?" in results.outcomes[1].reason and "same samples" in results.outcomes[2].reason
    assert combine((69, {}), (70, {}), (72, {})).summary["warnings"] == []
    (warning,) = combine((69, {}), (84, {}), (70, {}), scatter=False).summary["warnings"]
    assert "the lenses disagree" in warning and "'n1'" in warning


def test_distances_are_free_of_the_h0_prior(combine):
    wide, cut = (combine((70, {}), h0_prior=ends).lenses.iloc[0] for ends in [(20, 150), (71, 90)])
    keys, ddt = ["ddt_p16", "ddt_median", "ddt_p84"], time_delay_distance(0.5, 2, 70)
    assert wide[keys].tolist() == cut[keys].tolist()
    assert wide[keys].tolist() == pytest.approx(ddt * np.array([0.97, 1, 1.03]), rel=0.003)
