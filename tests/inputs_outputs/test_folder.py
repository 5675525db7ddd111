"""What a run does to the files in its folder. Hand-made outcomes stand in for the pixel fit."""

import errno
import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

import lensh0
from lensh0.cli import app
from lensh0.outputs.manifest import MANIFEST
from lensh0.outputs.names import file_stem
from lensh0.outputs.outcome import Outcome

RELEASED = Path(__file__).parents[1] / "released/results_v1"
LENS_FILES = {"models/{}.yaml", "models/{}.npz", "samples/{}.csv", "images/{}.fits", "ddt/{}.csv"}
LENS_FILES |= {"coolest/{}.json"}
TABLES = {"lenses.csv", "chains.csv", "systematics.csv", "companions.csv"}
OTHERS = {"summary.json", "models.json", "report.html", "coolest/blank_128.fits", MANIFEST}


@pytest.fixture
def run(catalogue, fitted, monkeypatch, tmp_path):
    """Infer from a catalogue with these rows, into the folder "out" unless another is named."""

    def analyse(entries, analysis, *_):
        return [fitted(entry.name, analysis.seed, panel=False) for entry in entries]

    def infer(*rows, out="out", **options):
        return lensh0.infer(catalogue(*rows or [{}]), tmp_path / out, method="fit", **options)

    monkeypatch.setattr("lensh0.pipeline.analyse", analyse)
    return infer


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    return {name: content for name, content in files.items() if not name.startswith("cache/")}


def edit(path, text="# mine\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(text)
    return path.read_bytes()


def test_a_fit_writes_every_file_with_a_version_and_text_as_text(run, fitted, out, monkeypatch):
    lens = fitted(name := "=cmd|'/../<b>é")
    companions = (lens.companions[0] | {"name": "@G1"},)
    samples = lens.samples | {"variant": np.full(600, "+x"), "=theta": lens.samples["gamma"]}
    lens = replace(lens, companions=companions, samples=samples)
    monkeypatch.setattr("lensh0.pipeline.analyse", lambda *_: [lens])
    results, stem = run({"name": name}), file_stem(name)
    files = contents(out)
    assert files.keys() == {path.format(stem) for path in LENS_FILES} | TABLES | OTHERS
    assert results.lenses["file_stem"].tolist() == [stem] and not results.notices
    tables = {path: pd.read_csv(out / path) for path in files if path.endswith(".csv")}
    assert all((table["format_version"] == 1).all() for table in tables.values())
    assert all(json.loads(files[x])["format_version"] == 1 for x in files if x.endswith(".json"))
    assert all(set(tables[path]["name"]) == {f"'{name}"} for path in TABLES)
    assert tables["companions.csv"].loc[0, ["companion", "theta_E"]].tolist() == ["'@G1", 0.21]
    assert tables["systematics.csv"]["variant"].tolist() == ["baseline", "finer host grid"]
    written = tables[f"samples/{stem}.csv"]
    assert written["'=theta"].to_numpy() == pytest.approx(samples["gamma"], rel=1e-7)
    assert set(written["variant"]) == {"'+x"} and written["weight"].sum() == pytest.approx(1)
    model = yaml.safe_load(files[f"models/{stem}.yaml"])
    assert model == yaml.safe_load(lens.model_file) | {"solution": f"{stem}.npz"}
    assert files[f"models/{stem}.npz"] == lens.solution.tobytes()
    assert b"<b>\xc3" not in files["report.html"] and b"&lt;b&gt;" in files["report.html"]


def test_each_deleted_output_is_written_again(run, out):
    run()
    before = contents(out)
    for name in ("summary.json", MANIFEST, "ddt/lens.csv", "models/lens.npz", "systematics.csv"):
        (out / name).unlink()
        assert not run().notices
        assert contents(out) == before, name


def test_the_files_follow_a_lens_that_failed_only_the_first_time(run, fitted, out, monkeypatch):
    rows, lenses = [{"name": "a"}, {"name": "b"}], [fitted("a", panel=False), None]
    monkeypatch.setattr("lensh0.pipeline.analyse", lambda *_: lenses)
    for second, used in ((Outcome("b", "failed", "no memory"), 1), (fitted("b", 1, False), 2)):
        lenses[1] = second
        summary, stored = run(*rows).summary, json.loads((out / "summary.json").read_text())
        assert (stored["n_used"], stored["h0_median"]) == (used, summary["h0_median"])
        assert len(pd.read_csv(out / "chains.csv")) == used


def test_a_new_run_removes_the_old_lenses_and_nothing_of_the_users(run, out):
    run({"name": "a"}, {"name": "b"})
    names = ("ddt/notes.txt", "images/c.fits", "models/a.yaml", "samples/b.csv")
    mine = {name: edit(out / name) for name in names}
    mine["models/a.npz"] = (out / "models/a.npz").read_bytes()  # which a.yaml starts from
    run({"name": "d"}, overwrite=True)
    run({"name": "d"}, out="fresh")
    assert contents(out) | {MANIFEST: 0} == contents(out.parent / "fresh") | mine | {MANIFEST: 0}


@pytest.mark.parametrize("edited", [True, False])
def test_a_model_file_is_read_from_the_folder_that_is_written_to(run, out, edited):
    run()
    edit(out / "models/lens.yaml", "search: false\n" * edited)
    given = {name: contents(out)[name] for name in ("models/lens.yaml", "models/lens.npz")}
    with pytest.raises(lensh0.InputError, match="--overwrite"):
        run({"model": "out/models/lens.yaml"}, seed=1)
    for overwrite in (True, False):
        (notice,) = run({"model": "out/models/lens.yaml"}, seed=1, overwrite=overwrite).notices
        assert "is a file of yours or an input" in notice and "models/lens.fitted.yaml" in notice
        models = {x: content for x, content in contents(out).items() if x.startswith("models/")}
        assert given.items() <= models.items() and len(models) == 4
    assert yaml.safe_load(models["models/lens.fitted.yaml"])["solution"] == "lens.fitted.npz"
    assert models["models/lens.fitted.npz"] != given["models/lens.npz"]
    run({"model": "out/models/lens.fitted.yaml"}, seed=2, overwrite=True)
    after = contents(out)
    assert all(after[name] == models[name] for name in models if "fitted" in name)
    assert (given.items() <= after.items()) == edited
    assert ("models/lens.fitted-2.yaml" in after) == edited


def test_the_solution_of_a_copied_model_file_is_an_input(run, out):
    run()
    shutil.copy(out / "models/lens.yaml", out / "models/mine.yaml")
    solution, row = (out / "models/lens.npz").read_bytes(), {"model": "out/models/mine.yaml"}
    first = run(row, seed=1, overwrite=True).summary["digest"]
    assert (out / "models/lens.npz").read_bytes() == solution
    edit(out / "models/lens.npz")
    assert run(row, seed=1, overwrite=True).summary["digest"] != first


def test_the_users_image_at_the_path_of_ours_stays(run, fitted, tmp_path, monkeypatch):
    monkeypatch.setattr("lensh0.pipeline.analyse", lambda *_: [fitted()])
    image = edit(tmp_path / "images/lens.fits")
    run({"image": "images/lens.fits"}, out=".")
    assert (tmp_path / "images/lens.fits").read_bytes() == image
    assert (tmp_path / "images/lens.fitted.fits").read_bytes().startswith(b"SIMPLE")


def test_an_edited_table_is_kept_and_the_command_says_so(run, out, tmp_path):
    run()
    before, mine = contents(out), edit(out / "lenses.csv")
    command = ["infer", str(tmp_path / "catalogue.csv"), "--method", "fit", "--out", str(out)]
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == 0 and "is now lenses.kept-1.csv" in result.stderr
    after = contents(out)
    assert (after["lenses.csv"], after["lenses.kept-1.csv"]) == (before["lenses.csv"], mine)


def test_results_that_would_replace_an_input_are_refused(run, out):
    run()
    before = contents(out)
    with pytest.raises(lensh0.InputError, match="chains.csv: the results would replace this input"):
        lensh0.combine(out / "chains.csv", out, overwrite=True)
    assert contents(out) == before
    edit(out / "models/x/models")
    with pytest.raises(lensh0.InputError, match="models: the results need a folder of this name"):
        run(out="out/models/x")


def test_a_released_folder_is_replaced_but_for_the_users_files(run, out):
    shutil.copytree(RELEASED, out, copy_function=shutil.copy)
    mine = {"lens.npz": (out / "lens.npz").read_bytes(), "ddt/my.csv": edit(out / "ddt/my.csv")}
    mine["chains.kept-1.csv"] = edit(out / "chains.csv")
    os.utime(out / "chains.csv", 2 * ((out / "summary.json").stat().st_mtime + 3600,))
    with pytest.raises(lensh0.InputError, match="--overwrite"):
        run()
    run(overwrite=True)
    run(out="fresh")
    assert contents(out) == contents(out.parent / "fresh") | mine


@pytest.mark.parametrize("writes", [0, 4, 9])
def test_an_interrupted_run_leaves_nothing_behind(run, out, monkeypatch, writes):
    run({"name": "a"})
    left = iter(range(writes))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        run({"name": "b"}, overwrite=True)
    assert not (out / "summary.json").exists()
    assert not run({"name": "c"}).notices
    run({"name": "c"}, out="fresh")
    assert contents(out) == contents(out.parent / "fresh")


def test_the_record_cannot_name_files_outside_the_folder(run, out, tmp_path):
    run()
    record = json.loads((out / MANIFEST).read_text())
    shutil.copy(out / "lenses.csv", tmp_path / "copy.csv")
    record["files"]["../copy.csv"] = record["files"]["lenses.csv"]
    (out / MANIFEST).write_text(json.dumps(record))
    run()
    assert (tmp_path / "copy.csv").exists()
    for text, cause in (("[1", "not a readable list"), ('{"format_version": 9}', "upgrade")):
        (out / MANIFEST).write_text(text)
        with pytest.raises(lensh0.InputError, match=f"{MANIFEST}: .*{cause}"):
            run()


def test_priors_may_be_a_path_and_results_have_short_reprs(run, tmp_path):
    edit(priors := tmp_path / "priors.yaml", "mass_sheet: {mean: 1, std: 0.1}")
    results = run(population=str(priors))
    assert results.summary["population"]["mass_sheet"]["std"] == pytest.approx(0.1, abs=0.03)
    assert f"H0 = {results.summary['h0_median']:.2f}" in repr(results)
    assert "1 ok" in repr(results) and "gamma = 2.050 ± 0.040" in repr(results.outcomes[0])
    assert len(repr(results)) < 70 and len(repr(results.outcomes)) < 110
    with pytest.raises(lensh0.InputError, match="none.yaml"):
        run(population=tmp_path / "none.yaml")


def test_combine_leaves_the_users_samples_and_what_infer_wrote(run, out):
    run()
    np.savetxt(out / "ddt/a.txt", np.random.default_rng(0).normal(2900, 100, 500))
    edit(out / "t.csv", "name,z_lens,z_source,samples\na,0.5,2,ddt/a.txt\nb,0.5,2,ddt/lens.csv")
    before = contents(out)
    assert lensh0.combine(out / "t.csv", out, overwrite=True).summary["n_used"] == 2
    changed = {name for name, content in before.items() if contents(out).get(name) != content}
    assert changed == {"summary.json", "lenses.csv", "report.html", MANIFEST}
    assert not run({"name": "b"}, overwrite=True).notices  # which still knows its own files
    assert {path.name for path in out.glob("ddt/*")} == {"a.txt", "b.csv"}


def test_simulate_keeps_the_users_files_and_its_own_input(out):
    mine = edit(out / "catalogue.csv")
    lensh0.simulate(1, out, overwrite=True)
    assert (out / "catalogue.kept-1.csv").read_bytes() == mine
    lensh0.simulate(1, out, seed=1, overwrite=True)
    assert len(list(out.rglob("*kept*"))) == 1
    simulation = lensh0.Simulation(instrument={"psf": out / "psf.fits"})
    with pytest.raises(lensh0.InputError, match="would replace this input"):
        lensh0.simulate(1, out, simulation, overwrite=True)
    with pytest.raises(lensh0.InputError, match="over the limit of 1,000,000"):
        lensh0.simulate(10**10, out)
