"""The same command gives the same result, however it is spread out or interrupted."""

import errno
import os
import subprocess
import sys
import time
from functools import partial

import pandas as pd
import psutil
import pytest
from astropy.io import fits
from distributed import LocalCluster

import lensh0
from helpers.bnn.config import Training
from helpers.simulation.datasets import read_shard
from lensh0.analysis import batch, one_lens
from lensh0.inputs import entry
from lensh0.mocks.catalogues import simulate_catalogue
from lensh0.network.train import training_shards

infer = partial(lensh0.infer, method="bnn")

N = 24


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    return simulate_catalogue(N, tmp_path_factory.mktemp("lenses"), seed=4)


@pytest.fixture(scope="module")
def expected(catalogue):
    infer(catalogue, catalogue.parent / "out", workers=1)
    return table(catalogue.parent / "out")


def table(out):
    return pd.read_csv(out / "lenses.csv").set_index("name").sort_index()


def finished(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("cache/*/[!.]*.npz")}


def under_way(catalogue, out, workers):
    command = ["infer", catalogue, "--out", out, "--workers", str(workers), "--method", "bnn"]
    process = psutil.Popen([sys.executable, "-m", "lensh0.cli", *command], stdout=subprocess.PIPE)
    while len(finished(out)) < 3:
        assert process.poll() is None
        time.sleep(0.01)
    return process


def test_order_does_not_matter(catalogue, expected, tmp_path):
    header, *rows = catalogue.read_text().splitlines()
    (backwards := catalogue.with_name("backwards.csv")).write_text("\n".join([header, *rows[::-1]]))
    infer(backwards, tmp_path, workers=1)
    assert table(tmp_path).equals(expected)


def test_names_do_not_matter(catalogue, expected, tmp_path):
    rows = pd.read_csv(catalogue, dtype=str)[:3]
    rows.assign(name=["x", "y", "z"]).to_csv(renamed := catalogue.with_name("x.csv"), index=False)
    infer(renamed, tmp_path, workers=1)
    columns = ["status", "ddt_median", "ddt_p84", "gamma"]
    assert table(tmp_path)[columns].to_numpy().tolist() == expected[columns][:3].to_numpy().tolist()


def test_a_dask_cluster_gives_the_same(catalogue, expected, tmp_path):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    config = Training(n_train=64, batch_size=32)
    with LocalCluster(n_workers=2, local_directory=tmp_path, **options) as cluster:
        infer(catalogue, tmp_path / "out", scheduler=cluster.scheduler_address)
        (there,) = training_shards(config, tmp_path / "a", scheduler=cluster.scheduler_address)
    assert table(tmp_path / "out").equals(expected)
    (here,) = training_shards(config, tmp_path / "b")
    assert (read_shard(here)[1] == read_shard(there)[1]).all()


def test_a_killed_run_keeps_its_lenses(catalogue, expected, tmp_path):
    process = under_way(catalogue, tmp_path, workers=1)
    process.kill()
    process.communicate()
    kept = finished(tmp_path)
    assert len(kept) < N
    infer(catalogue, tmp_path, workers=1)
    assert table(tmp_path).equals(expected)
    assert kept.items() <= finished(tmp_path).items()


def test_a_killed_worker_is_replaced(catalogue, expected, tmp_path):
    process = under_way(catalogue, tmp_path, workers=2)
    next(child for child in process.children() if "LokyProcess" in " ".join(child.cmdline())).kill()
    assert len(finished(tmp_path)) < N
    process.communicate()
    assert process.returncode == 0 and table(tmp_path).equals(expected)


def test_a_full_disk_loses_nothing(catalogue, expected, tmp_path, monkeypatch):
    for room in (10, N - 10 + 5):  # while lenses are analysed, then while results are written
        writes = iter(range(room))

        def fsync(_, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(os, "fsync", fsync)
            infer(catalogue, tmp_path, workers=1)
        assert not (tmp_path / "summary.json").exists() and not list(tmp_path.rglob(".partial*"))
    next(iter(finished(tmp_path))).write_bytes(b"cut short")
    infer(catalogue, tmp_path, workers=1)
    assert table(tmp_path).equals(expected)


@pytest.mark.long
def test_the_only_worker_is_replaced(catalogue, expected, tmp_path):
    process = under_way(catalogue, tmp_path, workers=1)
    next(child for child in process.children() if "LokyProcess" in " ".join(child.cmdline())).kill()
    process.communicate()
    assert process.returncode == 0 and table(tmp_path).equals(expected)


@pytest.mark.parametrize("when", ["before it is read", "while it is analysed", "as a mosaic"])
def test_an_edit_during_a_run_leaves_nothing_wrong(
    catalogue, expected, tmp_path, monkeypatch, when
):
    row = pd.read_csv(catalogue, dtype=str)[:1]
    original = (catalogue.parent / row["image"][0]).read_bytes()
    (image := tmp_path / "image.fits").write_bytes(original)
    files = {role: catalogue.parent / row[role][0] for role in ("noise", "psf")}
    row.assign(image=image, **files).to_csv(one := tmp_path / "one.csv", index=False)
    home, name = (batch, "_analyse") if when == "before it is read" else (one_lens, "analyse_lens")
    analyse, dates = getattr(home, name), image.stat()

    def edited(*arguments):
        with fits.open(image, mode="update") as hdus:
            hdus[0].data *= 1.2
        try:
            return analyse(*arguments)
        finally:
            image.write_bytes(original)
            os.utime(image, ns=(dates.st_atime_ns, dates.st_mtime_ns))

    with monkeypatch.context() as patch:
        patch.setattr(home, name, edited)
        if when == "as a mosaic":
            patch.setattr(entry, "_READ_WHOLE", 10)
        (first,) = infer(one, tmp_path / "out", workers=1).outcomes
    assert ("changed during the run" in first.reason) == (when != "while it is analysed")
    infer(one, tmp_path / "out", workers=1)
    found, clean = table(tmp_path / "out").iloc[0], expected.loc[row["name"][0]]
    assert (found["status"], found["h0_median"]) == (clean["status"], clean["h0_median"])
