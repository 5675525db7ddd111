"""H0 from simulated images and light curves, by the network. docs/delays.md has the result.

`python -m benchmarks.light_curve_survey FOLDER` takes about twelve minutes on one core. The same
lenses with given delays show whether keeping only those with measurable delays biases H0.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import lensh0
from helpers.h0.joint import joint_h0

SEED, TRUE_H0 = 21, 70.0


def h0_of(results, chosen):
    """The joint H0 and its uncertainty, from the lenses of a mask."""
    likelihoods = [results.outcomes[i].likelihood for i in np.flatnonzero(chosen)]
    summary = joint_h0(likelihoods).summary()
    return summary["h0_median"], summary["h0_std"]


PLAIN = {"method": "bnn", "h0_prior": (50, 90), "scatter": False}


def main(folder, n=200, workers=None):
    runs = []
    for name, curves in (("measured", True), ("given", False)):
        options = {"workers": workers, "overwrite": True}
        catalogue = lensh0.simulate(
            n, Path(folder, name), seed=SEED, light_curves=curves, **options
        )
        runs.append(lensh0.infer(catalogue, catalogue.parent / "out", **PLAIN, **options))
    (measured, given), truth = runs, pd.read_csv(catalogue.parent / "truth.csv")
    kept, usable = (run.lenses["status"] == "ok" for run in runs)
    lenses, truth = measured.lenses[kept], truth[kept]
    print(measured, "\n", measured.lenses["reason"][~kept].str[:60].value_counts().to_string())
    samples = {
        "measured delays": h0_of(measured, kept),
        "given delays, all lenses": h0_of(given, usable),
        "given delays, the measurable lenses": h0_of(given, usable & kept),
        "given delays, the others": h0_of(given, usable & ~kept),
    }
    for name, (h0, std) in samples.items():
        print(f"{name}: H0 = {h0:.2f} ± {std:.2f}")
    (h0, std), _, (inside, inside_std), (outside, outside_std) = samples.values()
    selection = (inside - outside) / np.hypot(inside_std, outside_std)
    chi2 = (((lenses["h0_mean"] - TRUE_H0) / lenses["h0_std"]) ** 2).mean()
    width = np.log(lenses["ddt_p84"] / lenses["ddt_p16"]) / 2
    distances = ((np.log(lenses["ddt_median"] / truth["ddt"]) / width) ** 2).mean()
    pulls = pd.concat(
        (lenses[f"dt_{x}"] - truth[f"dt_{x}"] * (1 - truth["kappa_ext"])) / lenses[f"dt_err_{x}"]
        for x in "BCD"
    ).dropna()
    print(f"chi-square of H0 {chi2:.2f}, and of ln D_dt, free of the prior, {distances:.2f}")
    print(f"{len(pulls)} delays: chi-square {(pulls**2).mean():.2f}, mean pull {pulls.mean():+.2f}")
    print(f"the measurable lenses lie {selection:+.1f} sigma from the others")
    assert abs(h0 - TRUE_H0) < 2 * std and max(chi2, distances) <= 1.3 and abs(selection) < 2


if __name__ == "__main__":
    main(sys.argv[1])
