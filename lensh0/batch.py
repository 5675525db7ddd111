"""Analyse many lenses, each on its own: the settings, the workers and the cache."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from threadpoolctl import ThreadpoolController

from helpers.bnn.network import Network, load_network, network_path
from helpers.failure import LensFailure
from helpers.files import HELPERS, InputError, source_digest
from helpers.settings import Settings
from lensh0.inputs.catalogue import Entry
from lensh0.inputs.observation import Observation, load
from lensh0.methods import by_fit, by_network
from lensh0.outputs.names import lens_rng
from lensh0.outputs.outcome import Outcome, load_outcome, save_outcome
from lensh0.workers import run_jobs

ANALYSIS_CODE = (HELPERS, Path(__file__).parent)


class Analysis(Settings):
    """How each lens is analysed."""

    method: Literal["bnn", "fit"] = "bnn"
    network: str = "general"  # a shipped network's name, or a file
    sampler: Literal["fast", "emcee"] = "fast"  # of the network's posterior; emcee is the paper's
    seed: int = Field(default=0, ge=0)
    multipoles: bool = True  # whether the fit marginalises multipoles of order 3 and 4
    prior: Literal["broad", "network"] = "broad"  # the fit's own prior, or the network's

    def digest(self) -> str:
        """Changes with the settings, the network's bytes and the code."""
        text = self.model_dump_json(exclude={"network"}) + source_digest(*ANALYSIS_CODE)
        return hashlib.sha256(text.encode() + network_path(self.network).read_bytes()).hexdigest()


@lru_cache(maxsize=4)
def _network(name: str, digest: str) -> Network:
    return load_network(name)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Threads would change the rounding, and so the result, with the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with (
            _thread_pools().limit(limits=1),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            yield
    finally:
        torch.set_num_threads(threads)


def _analyse(lens: Observation | Entry, analysis: Analysis, digest: str) -> Outcome:
    network, rng = _network(analysis.network, digest), lens_rng(lens.name, analysis.seed)
    try:
        observation = load(lens) if isinstance(lens, Entry) else lens
        with _one_thread():
            if analysis.method == "fit":
                return by_fit(observation, network, rng)
            return by_network(observation, network, analysis.sampler, rng)
    except (InputError, LensFailure) as error:
        return Outcome(lens.name, "failed", str(error))
    except (ArithmeticError, ValueError) as error:
        return Outcome(lens.name, "failed", f"the calculation broke down on these data: {error}")


def fingerprint(lens: Observation | Entry) -> str:
    """A digest of everything that is known of a lens."""
    if isinstance(lens, Entry):
        return lens.fingerprint()
    known = {field.name: getattr(lens, field.name) for field in fields(lens)}
    known |= {"bands": list(map(fingerprint, lens.bands)), "companions": repr(lens.companions)}
    values = map(np.asarray, known.values())
    parts = (b"none" if v.dtype == object else str(v.shape).encode() + v.tobytes() for v in values)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def analyse(
    lenses: Sequence[Observation | Entry],
    analysis: Analysis | None = None,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fingerprints: Sequence[str] | None = None,
) -> list[Outcome]:
    """One outcome for each lens, in order. A lens's name and the seed fix its random numbers.

    The folder `cache` keeps finished lenses under a digest of their data, the settings, the
    network and the code. Pass the lenses' `fingerprints` if they are already known.
    """
    analysis = analysis or Analysis()
    digest, outcomes, paths = analysis.digest(), dict[int, Outcome](), []
    analysis = analysis.replace(network=str(network_path(analysis.network).resolve()))
    if cache is not None:
        paths = [
            cache / digest[:16] / f"{key[:32]}.npz"
            for key in fingerprints or map(fingerprint, lenses)
        ]
    for i, path in enumerate(paths):
        with suppress(InputError):  # missing or damaged: do it again
            outcomes[i] = load_outcome(path)
    left = [i for i in range(len(lenses)) if i not in outcomes]
    jobs = [(lenses[i], analysis, digest) for i in left]
    for j, outcome in run_jobs(_analyse, jobs, f"lenses ({analysis.method})", workers, scheduler):
        outcomes[left[j]] = outcome
        if paths and outcome.status != "failed":
            save_outcome(outcome, paths[left[j]])
    return [outcomes[i] for i in range(len(lenses))]
