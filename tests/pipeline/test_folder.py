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
from lensh0.analysis.outcome import Outcome
from lensh0.cli import app
from lensh0.mocks import catalogue_rows, catalogues
from lensh0.run.names import file_stem

STORED = Path(__file__).parents[1] / "released/stored"
MANIFEST = "lensh0_files.json"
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

    monkeypatch.setattr("lensh0.pipeline.infer.analyse", analyse)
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
    monkeypatch.setattr("lensh0.pipeline.infer.analyse", lambda *_: [lens])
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
    monkeypatch.setattr("lensh0.pipeline.infer.analyse", lambda *_: lenses)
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
    monkeypatch.setattr("lensh0.pipeline.infer.analyse", lambda *_: [fitted()])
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
    table = edit(out / "lenses.csv", "name,z_lens,z_source,ddt,ddt_err\na,0.5,2,2900,100")
    with pytest.raises(lensh0.InputError, match="lenses.csv: the results would replace this input"):
        lensh0.combine(out / "lenses.csv", out, overwrite=True)
    assert contents(out) == {"lenses.csv": table}
    edit(out / "models/x/models")
    with pytest.raises(lensh0.InputError, match="models: the results need a folder of this name"):
        run(out="out/models/x")


def test_a_folder_with_no_record_loses_no_file(run, out):
    shutil.copytree(STORED / "results_v1", out)
    before = contents(out)
    with pytest.raises(lensh0.InputError, match="--overwrite"):
        run()
    run(overwrite=True)
    run(out="fresh")
    assert contents(out.parent / "fresh").items() <= contents(out).items()
    assert set(before.values()) <= set(contents(out).values())


@pytest.mark.parametrize("step, allowed", [("fsync", 0), ("fsync", 7), ("move", 0), ("move", 6)])
def test_an_interrupted_run_leaves_nothing_behind(run, out, monkeypatch, step, allowed):
    run({"name": "a"})
    before, left = contents(out), iter(range(allowed))
    module = os if step == "fsync" else shutil
    usual = getattr(module, step)

    def until_the_disk_is_full(*arguments):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        usual(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(module, step, until_the_disk_is_full)
        run({"name": "b"}, overwrite=True)
    if step == "fsync":  # of the draft, which leaves the earlier results whole
        assert contents(out) == before
    else:
        assert not (out / "summary.json").exists()
    assert not run({"name": "c"}, overwrite=True).notices
    run({"name": "c"}, out="fresh")
    assert contents(out) == contents(out.parent / "fresh")


def test_a_run_in_which_every_lens_fails_replaces_no_results(run, out, monkeypatch):
    run()
    before = contents(out)
    with monkeypatch.context() as patch:
        failed = [Outcome("lens", "failed", "no such file")]
        patch.setattr("lensh0.pipeline.infer.analyse", lambda *_: failed)
        results = run({"image": "mistyped.fits"}, overwrite=True)
        assert not results.written and "left as they were" in results.notices[0]
        assert contents(out) == before
        assert run({"image": "mistyped.fits"}, out="new").written
    assert run(out="new").summary["n_used"] == 1  # which needs no --overwrite


def test_a_command_replaces_only_its_own_results(run, out, tmp_path):
    run()
    before = contents(out)
    for command, given in (
        (lensh0.measure_delays, STORED / "curves.csv"),
        (lensh0.combine, STORED / "results/chains.csv"),
    ):
        with pytest.raises(lensh0.InputError, match="results of lensh0 infer.*only its own"):
            command(given, out, overwrite=True)
    assert contents(out) == before
    lensh0.simulate(1, out)
    mocks = {name: x for name, x in contents(out).items() if name not in before}
    assert before.items() <= contents(out).items()
    run({"name": "another"}, overwrite=True)
    assert mocks.items() <= contents(out).items()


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


def test_simulate_keeps_the_users_files_and_its_own_input(out):
    mine = {
        name: edit(out / name, "{}") for name in ("catalogue.csv", "psf.fits", "simulation.json")
    }
    for overwrite in (False, True):
        with pytest.raises(lensh0.InputError, match="json: the results would replace this input"):
            lensh0.simulate(1, out, out / "simulation.json", overwrite=overwrite)
    with pytest.raises(lensh0.InputError, match="--overwrite"):
        lensh0.simulate(1, out)
    assert contents(out) == mine
    lensh0.simulate(2, out, overwrite=True)
    lensh0.simulate(1, out, seed=1, overwrite=True)
    kept = {name.replace(".kept-1", ""): x for name, x in contents(out).items() if "kept" in name}
    assert kept == mine and len(list(out.glob("images/*"))) == 2
    simulation = lensh0.Simulation(instrument={"psf": out / "psf.fits"})
    with pytest.raises(lensh0.InputError, match="would replace this input"):
        lensh0.simulate(1, out, simulation, overwrite=True)
    with pytest.raises(lensh0.InputError, match="over the limit of 1,000,000"):
        lensh0.simulate(10**10, out)


def test_a_stopped_simulation_goes_on_where_it_was(out, monkeypatch):
    monkeypatch.setattr(catalogues, "_CHUNK", 1)
    usual, written = catalogue_rows.write_lenses, []

    def write_lenses(draft, lenses, *settings):
        written.extend(lenses.index)
        if written == [0, 1]:
            raise KeyboardInterrupt
        return usual(draft, lenses, *settings)

    monkeypatch.setattr(catalogue_rows, "write_lenses", write_lenses)
    with pytest.raises(KeyboardInterrupt):
        lensh0.simulate(2, out, workers=1)
    assert not contents(out)
    lensh0.simulate(2, out, workers=1)
    assert written == [0, 1, 1]
    lensh0.simulate(2, out.parent / "fresh", workers=1)
    assert contents(out) == contents(out.parent / "fresh")
