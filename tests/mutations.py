"""`make mutations`: break the code in one place at a time, and require that nbval alone notices.

No file is changed. Each notebook's kernel imports one module with one piece of its text replaced.
A mutation counts as caught only if a checked cell prints another verdict, and not if it merely
raises an error.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
STARTUP = """
from importlib.machinery import SourceFileLoader as _Loader

def _get_code(self, name, _usual=_Loader.get_code):
    if name != {module!r}:
        return _usual(self, name)
    return compile(self.get_source(name).replace({old!r}, {new!r}), self.path, "exec")

_Loader.get_code = _get_code
"""


class Mutation(NamedTuple):
    notebook: int
    module: str
    old: str
    new: str


MUTATIONS = {
    "distances 15% too large in the joint step": Mutation(
        5, "helpers.h0.joint", "return time_delay_distance(", "return 1.15 * time_delay_distance("
    ),
    "the simulated delays' sign": Mutation(
        1, "helpers.simulation.prior", 'lenses["ddt"] * fermat', 'lenses["ddt"] * -fermat'
    ),
    "the predicted delays' sign": Mutation(
        4, "helpers.h0.delays", "DAYS_PER_MPC_ARCSEC2 * fermat", "-DAYS_PER_MPC_ARCSEC2 * fermat"
    ),
    "the network's widths halved": Mutation(
        3, "helpers.bnn.network", "roots @ roots.mT", "roots @ roots.mT / 4"
    ),
    "kappa_ext dropped": Mutation(
        4, "helpers.h0.importance", "redshifts, kappa, gamma", "redshifts, (0, 0), gamma"
    ),
    "the rendered image transposed": Mutation(
        1, "helpers.simulation.render", "grid).cpu().numpy()", "grid).cpu().numpy().mT"
    ),
    "the network's image transposed": Mutation(
        3, "helpers.bnn.network", "prepare(image[None])", "prepare(image.T[None].copy())"
    ),
    "the FITS image transposed": Mutation(
        8, "lensh0.inputs.observation", "science.read(at.window)", "science.read(at.window).T"
    ),
    "the fit's covariances 16 times too small": Mutation(
        8, "lensh0.fit.solve.normal_equations", "return full, 2 *", "return full / 16, 2 *"
    ),
    "the model's lens potential 20% too small": Mutation(
        8, "lensh0.model.mass", ".real / (2 - t), kappa", ".real * 0.8 / (2 - t), kappa"
    ),
    "the survey network's Fermat potentials 25% too small": Mutation(
        8,
        "lensh0.network.features.inputs",
        "potentials[1:] - potentials[0]",
        "0.75 * (potentials[1:] - potentials[0])",
    ),
}


def changed_verdicts(mutation):
    """How many checked cells of its notebook print something else."""
    (notebook,) = (ROOT / "notebooks").glob(f"{mutation.notebook:02d}_*.ipynb")
    with TemporaryDirectory() as folder:
        startup = Path(folder) / "ipython/profile_default/startup"
        startup.mkdir(parents=True)
        (startup / "mutation.py").write_text(STARTUP.format(**mutation._asdict()))
        settings = {"LENSH0_PROFILE": "smoke", "LENSH0_OUTPUT": folder, "OMP_NUM_THREADS": "1"}
        settings["IPYTHONDIR"] = f"{folder}/ipython"
        command = [sys.executable, "-m", "pytest", "--nbval-lax", "--nbval-current-env", notebook]
        run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    return run.stdout.count("Cell outputs differ")


if __name__ == "__main__":
    # A verdict that fails without any mutation would seem to catch them all.
    notebooks = sorted({each.notebook for each in MUTATIONS.values()})
    runs = {f"nothing changed in notebook {n}": Mutation(n, "", "", "") for n in notebooks}
    runs, wrong = runs | MUTATIONS, 0
    with ThreadPoolExecutor(2) as pool:
        for name, count in zip(runs, pool.map(changed_verdicts, runs.values()), strict=True):
            wrong += bool(count) != (name in MUTATIONS)
            print(f"{name}: {count} checked cells fail", flush=True)
    sys.exit(f"{wrong} of these are not as they should be" if wrong else 0)
