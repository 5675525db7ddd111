"""A blind run shows the same whatever H0 is, and an open run differs in every way that matters."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lensh0
from lensh0.analysis import batch
from lensh0.cli import app

FACTOR = 1.25  # between the distances of two runs
NUMBER = re.compile(r"\d+\.?\d*(?:e[-+]?\d+)?")


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def shown(out, screen):
    """The numbers of the screen and of every text file. A long table gives its medians."""
    texts = {"screen": screen}
    for path in sorted(out.rglob("*.*")):
        name = str(path.relative_to(out))
        if name.startswith(("cache", "lensh0_files")) or path.suffix in (".fits", ".npz"):
            continue
        texts[name] = path.read_text()
        if texts[name].count("\n") > 900 and path.suffix in (".csv", ".txt"):
            table = pd.read_csv(path, sep="," if path.suffix == ".csv" else " ", comment="#")
            texts[name] = " ".join(map(str, table.select_dtypes("number").median()))
    unrelated = rf'{re.escape(str(out.parent))}|[0-9a-f]{{64}}|src="data:[^"]*"'
    unrelated += r"|(?s:<h4>Quasar images.*?</table>)"  # the delays, which are the input
    unrelated += r"|[-+][\d.]+%"  # shifts between distances, whose noise can have any ratio
    return {
        name: np.array(NUMBER.findall(re.sub(unrelated, "", text)), float)
        for name, text in texts.items()
    }


def revealing(first, second):
    """The places with a number that follows the distances."""
    assert first.keys() == second.keys()
    places = set()
    for name, a in first.items():
        if len(a) != len(b := second[name]):
            places.add(name)
            continue
        with np.errstate(all="ignore"):
            scaled = abs(abs(np.log(b / a)) - np.log(FACTOR)) < 0.04
        if (scaled & (a > 0.5)).any():
            places.add(name)
    return places


@pytest.fixture(scope="module")
def lenses(tmp_path_factory):
    return lensh0.simulate(3, tmp_path_factory.mktemp("lenses"), seed=3, workers=1)


@pytest.mark.parametrize("method", ["bnn", "fit"])
def test_infer_shows_the_same_for_longer_delays(lenses, tmp_path, method, monkeypatch):
    folder = shutil.copytree(lenses.parent, tmp_path / "lenses")
    table, out = pd.read_csv(lenses)[: 3 if method == "bnn" else 2], tmp_path / "out"
    delays = [name for name in table if name.startswith("dt_")]
    command = ["infer", folder / "catalogue.csv", "--out", out, "--method", method]
    command += ["--h0-prior", 20, 200]
    blind, plain = [], []
    for factor in (1, FACTOR):
        table.assign(**(factor * table[delays])).to_csv(folder / "catalogue.csv", index=False)
        blind.append(shown(out, run(*command, "--blind", "--overwrite")))
        summary = json.loads((out / "summary.json").read_text())
        hidden, report = pd.read_csv(out / "lenses.csv"), (out / "report.html").read_text()
        with monkeypatch.context() as patch:
            patch.setattr(batch, "_analyse", None)  # so that no lens can be analysed again
            plain.append(shown(out, run(*command, "--unblind")))
    assert not revealing(*blind)
    leaks = {"screen", "summary.json", "lenses.csv", "report.html", "ddt/lens00000.csv"}
    leaks |= {"samples/lens00000.csv", "systematics.csv"} if method == "fit" else set()
    assert revealing(*plain) >= leaks

    answer, told = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "lenses.csv")
    assert summary["h0_median"] is None and answer["n_used"] == len(table)
    assert summary["h0_relative_std"] == pytest.approx(answer["h0_std"] / answer["h0_median"])
    assert not hidden.filter(regex="^(dt_predicted|fermat_[BCD])").size and "= 70" not in report
    assert "Delay, measured" in report and "<th>model" in report and "Offset from" in report
    value, weight = np.log(told["h0_median"]), hidden["h0_relative_std"] ** -2
    offset = value[0] - np.average(value[1:], weights=weight[1:])
    assert hidden["h0_offset"][0] == pytest.approx(offset, abs=0.2 * hidden["h0_offset_std"][0])


def published(path, factor, stars=True):
    """Four lenses, one of them an outlier, and two slips. `factor` is their mass sheet."""
    table = pd.DataFrame({"name": list("abcdef"), "z_lens": [0.45, 0.46, 0.47, 0.48, 0.49, 0.5]})
    ddt = factor * np.array([2600, 2700, 2750, 4100, 2.9, 3100])
    table = table.assign(z_source=1.7, ddt=ddt, ddt_p16=0.96 * ddt, ddt_p84=1.04 * ddt)
    table.loc[5, "ddt_p84"] = 0.99 * ddt[5]
    table = table.assign(kappa_ext=0, theta_E=1.1, gamma=2.0, r_eff=1.0, aperture_radius=1.0)
    table = table.assign(theta_E_err=0.01, gamma_err=0.02, seeing=0.7, sigma_v=235 * factor**0.5)
    table = table.assign(sigma_v_err=0.03 * table["sigma_v"])
    table.drop(columns=[] if stars else ["sigma_v", "sigma_v_err"]).to_csv(path, index=False)
    return path


@pytest.mark.parametrize("priors", ["", "mass_sheet: {low: 0.3, high: 3, log: true}"])
def test_combine_shows_the_same_for_another_mass_sheet(tmp_path, priors):
    (tmp_path / "priors.yaml").write_text(priors)
    out, options = tmp_path / "out", ["--population", tmp_path / "priors.yaml"] * bool(priors)
    blind, plain = [], []
    for factor in (1, FACTOR):
        table = published(tmp_path / "table.csv", factor, stars=bool(priors))
        command = ["combine", table, "--out", out, "--h0-prior", 20, 200, *options]
        blind.append(shown(out, screen := run(*command, "--blind", "--overwrite")))
        plain.append(shown(out, run(*command, "--unblind")))
    assert "'d'" in screen and "in Gpc?" in screen and "must rise" in screen
    assert not revealing(*blind)
    leaks = {"screen", "summary.json", "lenses.csv", "report.html"}
    leaks |= {"population.csv", "population.txt", "hierarc.json"} if priors else set()
    assert revealing(*plain) >= leaks


def test_python_gets_no_answer_and_a_priors_edge_is_not_named(tmp_path):
    table, priors = published(tmp_path / "table.csv", 1), {"mass_sheet": {"low": 1.2, "high": 2}}
    options = {"population": lensh0.Population(**priors), "h0_prior": (50, 92)}
    hidden = lensh0.combine(table, tmp_path / "out", blind=True, **options)
    assert hidden.joint is None and not {"h0", "mass_sheet"} & set(hidden.population)
    assert "blinded" in repr(hidden) and "D_dt" not in repr(hidden.outcomes[:4])
    assert not any(x.distance for lens in hidden.outcomes for x in lens.constraints.values())
    told = lensh0.combine(table, tmp_path / "out", unblind=True, **options)
    for words in ("mass_sheet is pressed", "prior's edge"):
        assert words in str(told.summary["warnings"])
        assert words not in str(hidden.summary["warnings"])


def test_two_families_of_mass_show_only_their_offsets(tmp_path):
    pulls, out, blind = np.random.default_rng(0).normal(size=400), tmp_path / "out", []
    (table := tmp_path / "table.csv").write_text(
        "name,z_lens,z_source,samples,composite_weight\na,0.45,1.7,a.csv,0.5"
    )
    for factor in (1, FACTOR):
        ddt = factor * np.r_[2700 + 90 * pulls, 2900 + 90 * pulls]
        samples = {"ddt": ddt, "weight": 1, "family": np.repeat(["power-law", "composite"], 400)}
        pd.DataFrame(samples).to_csv(tmp_path / "a.csv", index=False)
        screen = run("combine", table, "--out", out, "--blind", "--overwrite")
        blind.append(shown(out, screen))
    assert "cannot choose between" in screen and not revealing(*blind)
    first, second = json.loads((out / "summary.json").read_text())["families"].values()
    assert first["h0_offset"] - second["h0_offset"] == pytest.approx(np.log(29 / 27), abs=0.01)


def test_a_blind_folder_opens_only_when_asked(tmp_path):
    table, out = published(tmp_path / "table.csv", 1, stars=False), tmp_path / "out"
    run("combine", table, "--out", out, "--blind")
    assert "H0 is blinded" in run("combine", table, "--out", out)
    (out / "summary.json").unlink()  # as after an interruption
    assert lensh0.combine(table, out, omega_m=0.25, overwrite=True).summary["h0_median"] is None
    with pytest.raises(lensh0.InputError, match="not both"):
        lensh0.combine(table, out, blind=True, unblind=True)
    assert "H0 = " in run("combine", table, "--out", out, "--overwrite", "--unblind")
    assert "H0 = " in run("combine", table, "--out", out)


def test_a_blind_combine_is_refused_beside_the_distances_of_infer(lenses, tmp_path):
    lensh0.infer(lenses, out := tmp_path / "out", method="bnn")
    table, before = published(tmp_path / "t.csv", 1), (out / "summary.json").read_text()
    with pytest.raises(lensh0.InputError, match="replaces only its own"):
        lensh0.combine(table, out, blind=True, overwrite=True)
    assert (out / "summary.json").read_text() == before and not (out / "BLIND.txt").exists()


@pytest.mark.parametrize(
    "cells",
    ["5156,-296", "5156.5 Mpc,296", "5156,5000", "5156.e3x,1", "D = 5156/0.7,9", "-5156,296"],
)
def test_no_message_holds_a_number_that_gives_a_distance(tmp_path, cells):
    (table := tmp_path / "t1.csv").write_text(
        f"name,z_lens,z_source,ddt,ddt_err\na,0.45,1.7,2700,100\nb,0.6,1.4,{cells}"
    )
    hidden, told = (
        lensh0.combine(table, tmp_path / str(blind), blind=blind).lenses["reason"][1]
        for blind in (True, False)
    )
    assert hidden.startswith(place := f"{table}, row 3: ddt")
    assert re.search(r"\d", told.removeprefix(place))
    assert not re.search(r"\d", hidden.removeprefix(place))
