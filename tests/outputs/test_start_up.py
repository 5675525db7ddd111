"""A plain `combine` is quick, since it loads nothing that only chains or images need."""

import subprocess
import sys
from pathlib import Path

import numpy as np

SLOW = {"astropy", "emcee", "h5py", "matplotlib", "torch"}
SLOW |= {f"scipy.{name}" for name in ("integrate", "interpolate", "optimize", "stats")}
KERNEL_CALLED = "numba.np.arraymath"  # which numba imports at the first call of any kernel


def test_a_plain_combine_leaves_the_slow_libraries_alone(tmp_path):
    np.savetxt(tmp_path / "b.txt", np.random.default_rng(0).normal(2900, 150, 1000))
    rows = ["name,z_lens,z_source,ddt,ddt_err,samples", "a,0.5,2,2800,150,", "b,0.5,2.1,,,b.txt"]
    (tmp_path / "lenses.csv").write_text("\n".join(rows))
    program = (
        "import sys, lensh0\n"
        "results = lensh0.combine(sys.argv[1] + '/lenses.csv', sys.argv[1] + '/out')\n"
        "assert results.summary['n_used'] == 2\n"
        "print(*sys.modules)"
    )
    root = Path(__file__).parents[2]
    modules = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path], cwd=root, text=True
    )
    assert {*SLOW, KERNEL_CALLED} & set(modules.split()) == set()
