"""The solver, one lens's H0, the pixel fit and training, each beside the traditional way."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from timeit import timeit
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from helpers.bnn.calibration import parameter_table
from helpers.bnn.config import Training
from helpers.bnn.network import load_network
from helpers.bnn.training import fit_network
from helpers.h0.paper_sampler import lenstronomy_images, sample_ddt
from helpers.lensing.model import PARAMETERS
from helpers.lensing.solver import solve
from helpers.simulation.datasets import Simulation, simulate
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.render import render
from lensh0.analysis.batch import Analysis, analyse
from lensh0.analysis.lens_results import delays_of
from lensh0.mocks.observations import as_observations
from lensh0.network.train import training_shards
from lensh0.study.lenstronomy_fit import NAMES, LenstronomyFit
from lensh0.study.network_sets import paper_lenses, skies
from lensh0.study.profiles import as_in_the_paper

# The paper's median absolute errors at one orbit, in the order of PARAMETERS. Its 0.03" for the
# host's radius has one digit, and is read as 0.034".
PAPER_ERRORS = [0.002, 0.002, 0.034, 0.012, 0.013, 0.025, 0.025, 0.007, 0.007, 0.006, 0.056]
BRIEF = Training(n_train=131_072, epochs=1.5, validate_every=256)


def _per_lens(observations, **settings):
    """The median seconds that the whole analysis of one lens takes, on one core."""
    work = partial(analyse, analysis=Analysis(**settings), workers=1)
    work(observations[:2])
    return median(timeit(partial(work, [each]), number=1) for each in observations)


@threadpool_limits.wrap(1)
def solver():
    models = draw_lenses(Prior(), 10_000, seed=0)[list(PARAMETERS)].to_numpy()
    ours = seconds(lambda: solve(models)) / len(models)
    theirs = seconds(lambda: [lenstronomy_images(model) for model in models[:500]], 3) / 500
    return {"lensh0_seconds": ours, "lenstronomy_seconds": theirs, "ratio": theirs / ours}


@threadpool_limits.wrap(1)
def h0():
    sample, network = simulate(40, seed=0), load_network("A2")
    observations, rng = as_observations(sample), np.random.default_rng(0)
    ours = _per_lens(observations, network="A2")
    chains = []
    for k in (2, 4):
        lens = next(each for each in observations if len(each.positions) == k)
        chain = partial(sample_ddt, network.predict(lens.image[None])[0], delays_of(lens), rng)
        chain(steps=6)
        chains.append(timeit(chain, number=1))
    return {"lensh0_seconds": ours, "emcee_seconds": median(chains), "ratio": median(chains) / ours}


@threadpool_limits.wrap(1)
def network():
    """The survey network, with its checks. A host with knots takes longest."""
    return {"paper": _per_lens(paper_lenses(40, 0)), "skies": _per_lens(skies(40, 0)[0])}


@threadpool_limits.wrap(1)
def fit():
    sample = simulate(20, seed=0)
    ours = _per_lens(as_observations(sample), method="fit", multipoles=False)
    lens, noise = sample.lenses.iloc[0], sample.images[0] - render(sample.lenses[:1])[0]
    peer = LenstronomyFit(lens, noise, sample.noise[0], Simulation())
    call = seconds(partial(peer.log_probability, lens[list(NAMES)].to_numpy(float)), 51)
    return {
        "lensh0_seconds": ours,
        "lenstronomy_call_seconds": call,
        "ratio": 200_000 * call / ours,
    }


def _train(config, folder):
    shards, out = training_shards(config, folder), folder / "network.safetensors"
    fit_network(config, shards, out)
    return load_network(out)


def training():
    paper = as_in_the_paper(Training())
    few = paper.replace(n_train=64, batch_size=64, epochs=6, n_validation=2, validate_every=6)
    with tempfile.TemporaryDirectory() as folder:
        ticks = []  # the schedule is asked once a step, so this leaves out the checkpoint
        with patch(
            "helpers.bnn.training.rate_factor", lambda *_: ticks.append(perf_counter()) or 1
        ):
            _train(few, Path(folder))
        network = _train(BRIEF, Path(folder))
    rate, time = few.batch_size / np.median(np.diff(ticks)), network.history[-1]["seconds"]
    sample = simulate(2000, seed=1)
    truth = sample.lenses[list(PARAMETERS)].to_numpy()
    errors = parameter_table(network.predict(sample.images), truth)["error"]
    projected = paper.epochs * paper.n_train / rate
    return {
        "simulated_images_per_second": 4096 / seconds(lambda: simulate(4096, seed=0), 3),
        "trained_images_per_second": BRIEF.steps * BRIEF.batch_size / time,
        "lensh0_seconds": time,
        "error_over_the_papers": (errors / PAPER_ERRORS).to_dict(),
        "resnet101_images_per_second": rate,
        "resnet101_projected_hours": projected / 3600,
        "ratio": projected / time,
    }
