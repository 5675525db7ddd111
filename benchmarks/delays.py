"""Time delays beside PyCS3, and their time with the number of epochs. Times are of one core."""

import logging
import os
from pathlib import Path
from statistics import median
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

from lensh0.delays.measure import measure_lens
from lensh0.inputs.light_curves import read_light_curves
from lensh0.mocks.light_curves import Monitoring, simulate_light_curves

REFITS = 1000  # by which PyCS3 finds its uncertainties
TIMED_REFITS = 3


def timed(work, *arguments):
    """The processor's seconds, and the result. A measurement is too long to repeat often."""
    start = process_time()
    result = work(*arguments)
    return process_time() - start, result


def measure(curves):
    return measure_lens("timed", curves, np.random.default_rng(0))


def pycs_fit(curves, guess):
    """One fit of free-knot splines, from a guess of each image's arrival in days."""
    from pycs3.gen import lc_func, splml
    from pycs3.spl import topopt

    logging.getLogger("pycs3").setLevel(logging.ERROR)
    fitted = []
    for label, arrival in zip(curves.labels, guess, strict=True):
        own = curves.select(curves.image == label)
        fitted.append(curve := lc_func.factory(own.time, own.value, own.error, object=label))
        curve.shifttime(-arrival)
        splml.addtolc(curve, knotstep=300)
    topopt.opt_rough(fitted, nit=5, knotstep=50, verbose=False)
    topopt.opt_fine(fitted, nit=5, knotstep=30, verbose=False)
    return fitted[0].timeshift - np.array([curve.timeshift for curve in fitted])


def against_pycs(folder):
    files = [sorted(folder.glob(f"tdc1/*rung{rung}_*"))[:3] for rung in range(5)]
    rungs = [[timed(lambda x: measure(read_light_curves(x)), x)[0] for x in each] for each in files]
    curves = read_light_curves(folder / "real/HE0435.rdb")
    ours, lens = timed(measure, curves)
    arrival, rng = lens.samples.mean(axis=0), np.random.default_rng(0)
    fits = [timed(pycs_fit, curves, arrival + rng.uniform(-3, 3, 4)) for _ in range(TIMED_REFITS)]
    peer = median(seconds for seconds, _ in fits)
    return {
        "tdc1_pair_seconds": np.median(rungs),
        "tdc1_slowest_pair_seconds": np.max(rungs),
        "he0435_seconds": ours,
        "pycs3_fit_seconds": peer,
        "ratio": REFITS * peer / ours,
        "largest_difference_days": max(abs(found - arrival).max() for _, found in fits),
    }


@threadpool_limits.wrap(1)
def run():
    def mock(years):
        monitoring = Monitoring(years=years, cadence=1.5, filters="r")
        return simulate_light_curves([0, 20], [20, 20.5], np.random.default_rng(0), monitoring)

    measure(mock(1))  # which compiles
    mocks = [mock(years) for years in (4, 8, 16, 30)]
    times = {len(curves.time) // 2: timed(measure, curves)[0] for curves in mocks}
    numbers = {f"seconds_{epochs}_epochs": seconds for epochs, seconds in times.items()}
    numbers["exponent"] = np.polyfit(np.log(list(times)), np.log(list(times.values())), 1)[0]
    if folder := os.environ.get("LENSH0_REFERENCE_DATA"):
        return numbers | against_pycs(Path(folder, "curves"))
    print("Set LENSH0_REFERENCE_DATA to time the public curves, and PyCS3 beside us.")
    return numbers
