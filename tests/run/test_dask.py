"""Dask clusters with several threads, with no workers, and with a scheduler that goes away.

Each test starts its own cluster on the loopback interface.
"""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from distributed import LocalCluster
from typer.testing import CliRunner

import lensh0
from lensh0.analysis.batch import Analysis, analyse
from lensh0.cli import app
from lensh0.network.posterior import answer_of
from lensh0.run.workers import run_jobs
from lensh0.study.network_sets import paper_lenses

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}
# A scheduler with no workers, in a process that a test can kill. A line of input closes it.
SCHEDULER = f"""
from distributed import LocalCluster
with LocalCluster(n_workers=0, **{LOOPBACK}) as cluster:
    print(cluster.scheduler_address, flush=True)
    input()
"""


@pytest.mark.parametrize("name", ["telescopes", "general"])
def test_threads_that_share_a_network_keep_their_own_dropout(name):
    network, (lens,) = lensh0.load_network(name), paper_lenses(1, 3)
    network.dropout.rate = 0.1  # so that every mask differs from the next

    def means(seed):
        if name == "telescopes":
            return answer_of(lens, network, seed).posterior.means
        return network.predict(lens.image[None], seed).means

    alone = [means(seed) for seed in (0, 1)]
    # Both threads have seeded their dropout before either draws a mask.
    barrier = threading.Barrier(2, timeout=60)

    def meet(*_):
        barrier.wait()

    network.register_forward_pre_hook(meet)
    threads = torch.get_num_threads()
    with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(threads,)) as pool:
        together = list(pool.map(means, (0, 1)))
    assert not np.array_equal(*alone)
    assert np.array_equal(alone, together)


def test_a_worker_with_several_threads_gives_the_same(tmp_path):
    lenses = paper_lenses(32, 3)
    options = {"n_workers": 1, "threads_per_worker": 4, "local_directory": tmp_path}
    with LocalCluster(**options, **LOOPBACK) as cluster:
        for network in ("telescopes", "general"):
            analysis = Analysis(method="bnn", network=network)
            there = analyse(lenses, analysis, scheduler=cluster.scheduler_address)
            for ours, theirs in zip(analyse(lenses, analysis, workers=1), there, strict=True):
                assert np.array_equal(ours.mean, theirs.mean), (network, ours.name)
                assert np.array_equal(ours.likelihood.table, theirs.likelihood.table)


def wait_for_the_warning(caplog, seconds=20):
    deadline = time.monotonic() + seconds
    while "has no workers" not in caplog.text and time.monotonic() < deadline:
        time.sleep(0.05)


def test_a_cluster_with_no_workers_says_so_and_runs_when_one_joins(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("lensh0.run.cluster._PATIENCE", 0.2)
    options = {"n_workers": 0, "threads_per_worker": 1, "local_directory": tmp_path}
    with LocalCluster(**options, **LOOPBACK) as cluster, ThreadPoolExecutor(1) as pool:
        address = cluster.scheduler_address
        results = pool.submit(dict, run_jobs(pow, [(2, 3), (3, 2)], "", scheduler=address))
        wait_for_the_warning(caplog)
        cluster.scale(1)
        assert results.result(timeout=120) == {0: 8, 1: 9}
    assert caplog.text.count(f"{address}: the Dask cluster has no workers") == 1


@pytest.mark.parametrize("end", ["killed", "closed"])
def test_a_lost_scheduler_ends_the_command_with_a_message(end, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("lensh0.run.cluster._PATIENCE", 0.2)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SCHEDULER], cwd=tmp_path, **pipes) as process:
        address = process.stdout.readline().strip()

        def end_the_scheduler():
            wait_for_the_warning(caplog)
            if end == "killed":
                process.kill()
            else:
                print(file=process.stdin, flush=True)

        threading.Thread(target=end_the_scheduler).start()
        command = ["simulate", "--n=2", f"--out={tmp_path / 'out'}", f"--scheduler={address}"]
        result = CliRunner().invoke(app, command)
    assert result.exit_code == 1 and isinstance(result.exception, SystemExit)
    assert f"error: {address}: the Dask scheduler was lost" in result.stderr
    assert "Traceback" not in caplog.text
