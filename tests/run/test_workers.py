"""Faults of the machine: dying workers, two runs in one folder, and numba's cache."""

import os
import subprocess
import sys
from concurrent.futures import BrokenExecutor

import dask
import pytest
from distributed import LocalCluster

import lensh0
from helpers.simulation.render import default_device
from lensh0.outputs.result_files import INFER
from lensh0.run.folder import results_folder
from lensh0.run.workers import run_jobs

# Workers that run these need none of the package's heavy imports.
JOBS = [(f"__import__('os')._exit(1) if {i} == 2 else {i} ** 2", {}) for i in range(6)]
SURVIVORS = {0: 0, 1: 1, 2: "job 2 crashed", 3: 9, 4: 16, 5: 25}


def crashed(i, reason):
    return f"job {i} crashed" if "died again and again" in reason else reason


def sole_writer(out):
    return results_folder(out, INFER, "digest", [], overwrite=False)


def test_a_job_that_kills_its_worker_fails_alone():
    assert dict(run_jobs(eval, JOBS, "", 2, failed=crashed)) == SURVIVORS
    with pytest.raises(BrokenExecutor, match="keep dying"):
        list(run_jobs(eval, JOBS[2:3], "", 2))


def test_one_job_that_may_fail_runs_in_a_separate_process():
    assert dict(run_jobs(eval, JOBS[2:3], "", failed=crashed)) == {0: "job 0 crashed"}


def test_one_worker_is_a_separate_process_if_asked():
    found = run_jobs(eval, JOBS, "", 1, failed=crashed, isolate=True)
    assert dict(found) == SURVIVORS


@pytest.mark.parametrize("name", ["cuda:99", "abacus"])
def test_a_device_that_cannot_be_used_gives_way_to_the_cpu(name, monkeypatch):
    monkeypatch.setenv("LENSH0_DEVICE", name)
    with pytest.warns(UserWarning, match=f"cannot compute on '{name}'.*using the CPU"):
        assert default_device().type == "cpu"


def test_the_device_can_be_chosen(monkeypatch, recwarn):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setenv("LENSH0_DEVICE", "cpu")
    assert default_device().type == "cpu" and not recwarn


def test_a_job_that_kills_its_dask_worker_fails_alone(tmp_path):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, local_directory=tmp_path, **options) as cluster,
    ):
        address = cluster.scheduler_address
        assert dict(run_jobs(eval, JOBS, "", 1, address, failed=crashed)) == SURVIVORS
        cluster.wait_for_workers(1, timeout=120)  # Dask cannot close a worker that is restarting


def test_a_second_run_into_one_folder_is_refused(tmp_path):
    (tmp_path / "c.csv").write_text("name,image,samples,z_lens,z_source\na,a.fits,a.txt,1,2")
    for run in (lensh0.infer, lensh0.combine):
        with sole_writer(tmp_path / "out"), pytest.raises(lensh0.InputError, match="another run"):
            run(tmp_path / "c.csv", tmp_path / "out", overwrite=True)
    with sole_writer(tmp_path / "out"), pytest.raises(lensh0.InputError, match="another run"):
        lensh0.simulate(1, tmp_path / "out")
    assert lensh0.combine(tmp_path / "c.csv", tmp_path / "out").summary["n_failed"] == 1


@pytest.fixture
def kernels(tmp_path):
    """Write a package whose kernel calls another file's, and run it in a new process."""
    (package := tmp_path / "kernels").mkdir()
    start = "from helpers.compilation import compiled\n"
    (package / "outer.py").write_text(
        f"{start}from kernels.inner import value\n@compiled\ndef twice(): return 2 * value()"
    )

    def run(value, **environment):
        (package / "inner.py").write_text(f"{start}@compiled\ndef value(): return {value}")
        code = "from kernels.outer import twice; print(twice(), len(twice.stats.cache_hits))"
        clean = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | environment
        options = {"capture_output": True, "text": True, "check": True}
        return subprocess.run(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=clean, **options
        )

    return run


def test_a_changed_kernel_refreshes_the_cache_of_its_caller(kernels):
    assert [kernels(value).stdout.split() for value in (1, 1, 2)] == [
        ["2", "0"],
        ["2", "1"],
        ["4", "0"],
    ]


def test_kernels_run_where_no_cache_can_be_written(kernels, tmp_path):
    (blocked := tmp_path / "kernels/__pycache__").touch()  # a file stops even the superuser
    result = kernels(1, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert result.stdout.split() == ["2", "0"]
    assert result.stderr.count("Set NUMBA_CACHE_DIR") == 1
