"""`lensh0 infer` on 1,000 and 10,000 lenses, from FITS files to the joint H0, on two workers."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from lensh0.mocks.catalogues import simulate_catalogue
from lensh0.study.profiles import SEEDS


def _watch(command):
    """Seconds, and the peak of the resident memory of all its processes together, in GB."""
    start, process, peak = time.perf_counter(), psutil.Popen(command), 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.5)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return {"seconds": time.perf_counter() - start, "memory_gb": peak / 1e9}


def run():
    numbers = {}
    with tempfile.TemporaryDirectory() as folder:
        lines = (
            simulate_catalogue(10_000, folder, seed=SEEDS["survey"])
            .read_text()
            .splitlines(keepends=True)
        )
        for n in (1000, 10_000):
            catalogue, out = Path(folder) / f"{n}.csv", Path(folder) / f"out{n}"
            catalogue.write_text("".join(lines[: n + 1]))
            options = ["--out", out, "--workers", "2", "--method", "bnn"]
            numbers[n] = _watch([sys.executable, "-m", "lensh0.cli", "infer", catalogue, *options])
            summary = json.loads((out / "summary.json").read_text())
            numbers[n] |= {key: summary[key] for key in ("n_used", "h0_median", "h0_std")}
    return numbers
