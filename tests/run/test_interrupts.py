"""Ctrl-C stops a run, and lack of memory is called by its name."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from lensh0.run.failures import attempt
from lensh0.run.workers import run_jobs

CURVES = Path(__file__).parents[1] / "released/stored/curves.csv"


def stopped_in_a_kernel():
    """As numba reports Ctrl-C."""
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt as interrupt:
        raise SystemError("returned a result with an exception set") from interrupt


@pytest.mark.parametrize("failed", [None, lambda i, reason: reason])
def test_ctrl_c_in_a_kernel_is_no_failure_of_its_job(failed):
    with pytest.raises(KeyboardInterrupt):
        list(run_jobs(stopped_in_a_kernel, [()], "", 1, failed=failed))


def test_ctrl_c_stops_the_command_and_its_workers_and_keeps_finished_lenses(tmp_path):
    files = [tmp_path / f"{i}.csv" for i in range(30)]
    for path in files:
        path.write_bytes(CURVES.read_bytes())
    command = [sys.executable, "-m", "lensh0.cli", "delays", *files, "--out", tmp_path / "out"]
    process = psutil.Popen(
        [*command, "--workers", "1"],
        start_new_session=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while not list(tmp_path.glob("out/cache/delays-*/[!.]*.npz")):
        assert process.poll() is None
        time.sleep(0.01)
    workers = process.children()
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == 130 and b"Traceback" not in errors
    assert not any(map(is_working, psutil.wait_procs(workers, 2)[1]))
    assert not (tmp_path / "out/summary.json").exists()


def is_working(process):
    return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def test_a_failed_allocation_is_no_bug():
    import torch

    for allocate in (np.empty, torch.empty):
        assert attempt(allocate, 2**55).reason.startswith("the memory ran out")
    assert attempt(divmod, 1, 0).reason.startswith("a bug in lensh0")
