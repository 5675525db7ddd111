"""`make bench`: time us beside the peers, and record the figures. docs/speed.md gives the method.

`make bench ONLY="solver h0"` runs some of them.
"""

import json
import sys

import torch

from benchmarks import delays, kinematics, real, rendering, scale, stages
from lensh0.study.profiles import ROOT
from lensh0.study.records import record

BENCHMARKS = {
    "rendering": rendering.run,
    "solver": stages.solver,
    "h0": stages.h0,
    "network": stages.network,
    "fit": stages.fit,
    "real_band": real.band,
    "pixels": real.pixels,
    "dispersion": kinematics.dispersion,
    "population": kinematics.population,
    "delays": delays.run,
    "training": stages.training,
    "scale": scale.run,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        torch.set_num_threads(2)
        numbers = BENCHMARKS[name]()
        if numbers:  # one that lacks its data measures nothing, and the stored numbers stay
            record(ROOT / "long_runs/results.json", f"benchmarks/{name}", numbers)
        print(name, json.dumps(numbers, indent=1), flush=True)
