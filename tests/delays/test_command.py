import inspect
import json

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from distributed import LocalCluster
from typer.testing import CliRunner

from helpers.files import InputError
from lensh0.cli import app, delays
from lensh0.delays import batch
from lensh0.delays.delay_tables import TimeDelays
from lensh0.delays.images import image_delays
from lensh0.delays.result import DELAYS_FILE, MAX_DELAY
from lensh0.delays.run import measure_delays


def run(*arguments):
    return CliRunner().invoke(
        app, ["delays", *map(str, arguments), "--workers", "1"], catch_exceptions=False
    )


@pytest.fixture
def file(tmp_path, monitor):
    monitor([0, 14], 50, years=2).table().to_csv(tmp_path / "double.csv", index=False)
    return tmp_path / "double.csv"


def test_a_bad_file_fails_its_own_lens_and_text_stays_text(tmp_path, file):
    (bad := tmp_path / "=<b>bad.csv").write_text("mjd,image,mag,mag_err\n1,A,<script>,0.1\n")
    file.write_text(file.read_text().replace(",B,", ",$\\<i>$,"))
    result = run(file, bad, tmp_path / "absent.csv", "--out", out := tmp_path / "out")
    assert result.exit_code == 0 and "1 ok, 0 flagged and 2 failed" in result.output
    table = pd.read_csv(out / "delays.csv")
    assert list(table["name"]) == ["double", "'=<b>bad", "absent"]
    assert table["dt"][0] == pytest.approx(-14, abs=3) and table["second"][0] == "A"
    assert "row 2: mag is '<script>'" in table["reason"][1] and "no such file" in table["reason"][2]
    report = (out / "report.html").read_text("utf-8")
    assert "data:image/png" in report and not any(x in report for x in ("<b>", "<i>", "<script"))
    samples = pd.read_csv(out / f"samples/{table['file_stem'][0]}.csv")
    assert samples["dt_A"].mean() == pytest.approx(table["dt"][0], abs=0.1)
    covariance = pd.read_csv(out / "delay_covariance.csv")["covariance"]
    assert covariance.tolist() == pytest.approx([table["dt_err"][0] ** 2])
    assert run(bad, "--out", tmp_path / "none").exit_code == 1


def test_a_rerun_reads_the_cache_and_spares_the_users_files(tmp_path, file, monkeypatch):
    (out := tmp_path / "out").mkdir()
    (out / "delays.csv").write_text("mine")
    (out / "notes.txt").write_text("mine")
    assert run(file, "--out", out).exit_code == 2
    assert "delays.kept-1.csv" in run(file, "--out", out, "--overwrite").output
    first = (out / "delays.csv").read_text()
    (out / "samples/double.csv").write_text("edited")
    monkeypatch.setattr(batch, "_measure", None)
    assert run(file, "--out", out).exit_code == 0 and (out / "delays.csv").read_text() == first
    kept = ("delays.kept-1.csv", "notes.txt", "samples/double.csv")
    assert [(out / name).read_text() for name in kept] == ["mine", "mine", "edited"]
    refused = run(file, "--out", out, "--max-delay", 100)
    assert refused.exit_code == 2 and "--overwrite" in refused.output
    monkeypatch.undo()
    assert run(file, "--out", out, "--max-delay", 100, "--overwrite").exit_code == 0
    assert json.loads((out / "summary.json").read_text())["settings"]["max_delay"] == 100


def test_mistakes_stop_the_run_before_any_work(tmp_path, file):
    copy = tmp_path / "delays.csv"
    copy.write_text(text := file.read_text())
    for arguments, message in [
        ((copy, "--out", tmp_path, "--overwrite"), "would replace this input"),
        ((file, file.with_suffix(".rdb"), "--out", tmp_path / "out"), "named 'double'"),
        ((file, "--out", file), "is a file"),
        ((file, "--out", tmp_path / "out", "--max-delay", "nan"), "max_delay must be"),
    ]:
        result = run(*arguments)
        assert result.exit_code == 2 and message in result.output
    assert copy.read_text() == text
    assert inspect.signature(delays).parameters["max_delay"].default == MAX_DELAY


def test_files_tables_workers_and_a_cluster_give_one_answer(file):
    results = measure_delays(file, workers=1)
    frame = pd.read_csv(file)
    assert repr(results).startswith("<TimeDelays of 'double': A→B 1") and len(repr(results)) < 60
    with LocalCluster(
        n_workers=1, processes=False, dashboard_address=None, protocol="tcp://", host="127.0.0.1"
    ) as cluster:
        remote = measure_delays([file], scheduler=cluster.scheduler_address)
    others = [measure_delays({"double": x}, workers=1) for x in (frame, Table.from_pandas(frame))]
    for other in (remote, measure_delays(file, workers=2), *others):
        pd.testing.assert_frame_equal(other.table, results.table)
    found = image_delays(results["double"], {"A": "B", "B": "A"})
    assert found.delays == pytest.approx(-results.table["dt"])
    with pytest.raises(InputError, match="the table of lens1: found no light curves"):
        measure_delays(frame.drop(columns="mag_err"), workers=1)


def test_a_files_name_changes_no_result(file):
    first, second = measure_delays({"one": file, "another": file}, workers=1)
    assert first.pairs == second.pairs and (first.samples == second.samples).all()


def test_a_run_that_fails_altogether_replaces_no_results(tmp_path, file):
    run(file, "--out", out := tmp_path / "out")
    before = {path: path.read_bytes() for path in out.rglob("*.csv")}
    result = run(tmp_path / "mistyped.csv", "--out", out, "--overwrite")
    assert result.exit_code == 1 and "left as they were" in result.output
    assert {path: path.read_bytes() for path in out.rglob("*.csv")} == before


def test_a_quads_cells_figure_and_stored_result(quad, tmp_path):
    results = TimeDelays([quad])
    cells, covariance = results.cells.iloc[0], results.covariance()
    assert cells["dt_C"] == quad.delay("A", "C").dt and np.isnan(cells["dt_D"])
    assert cells["dt_cov_BC"] == pytest.approx(covariance.loc[("A", "B"), ("A", "C")])
    assert np.linalg.matrix_rank(covariance) == 2 and len(results.plot().axes) == 4 + 6
    DELAYS_FILE.save(quad, tmp_path / "lens.npz")
    again = DELAYS_FILE.load(tmp_path / "lens.npz")
    assert again.pairs == quad.pairs and again.parameters == quad.parameters
    pd.testing.assert_frame_equal(again.points, quad.points)
    (tmp_path / "lens.npz").write_bytes(b"PK\x03\x04 damaged")
    with pytest.raises(InputError, match="lens.npz: the file is damaged"):
        DELAYS_FILE.load(tmp_path / "lens.npz")
