"""Analyse many lenses, each on its own: the settings, the workers and the cache."""

import hashlib
import logging
import os
import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field
from threadpoolctl import ThreadpoolController

from helpers.bnn.network import Network
from helpers.failure import LensFailure
from helpers.files import InputError, code_digest
from helpers.settings import Settings
from lensh0.analysis.by_fit import by_fit
from lensh0.analysis.by_light_curves import by_light_curves
from lensh0.analysis.by_network import by_network, unsettled_slope
from lensh0.analysis.forecast import Forecast
from lensh0.analysis.workers import default_workers, run_jobs, worth_workers
from lensh0.cosmology.lenses import Mass
from lensh0.delays.batch import measure_many
from lensh0.delays.measure import MAX_DELAY
from lensh0.fit.priors import BROAD
from lensh0.inputs.entry import Entry, file_digest, model_files
from lensh0.inputs.observation import Observation, load
from lensh0.inputs.quasars import quasar_doubts
from lensh0.inputs.rows import USUAL_KAPPA_ERR
from lensh0.network.loading import DEFAULT, AnyNetwork, load_network, network_path
from lensh0.outputs.names import lens_rng
from lensh0.outputs.outcome import Outcome, load_outcome, save_outcome

log = logging.getLogger(__name__)
PIXEL_FITS = "pixels"  # the cache's folder of fits, which outlast a change of delays or priors
_LARGE = 10_000  # pixels, from which a fit takes longer than starting a worker does
_CURVES_AT_ONCE = 1000  # lenses whose measured light curves are held in memory
_LESS_MEMORY = "give a smaller cutout, or use fewer --workers"


class Analysis(Settings):
    """How each lens is analysed."""

    method: Literal["bnn", "fit", "auto"] = "bnn"  # auto fits what the network flags
    network: str = DEFAULT  # a shipped network's name, or a file
    sampler: Literal["fast", "emcee"] = "fast"  # of the network's posterior; emcee is the paper's
    seed: int = Field(default=0, ge=0)
    multipoles: bool = True  # whether the fit marginalises multipoles of order 3 and 4
    prior: Literal["broad", "network"] = "broad"  # the fit's own prior, or the network's
    mass: Mass = "power-law"  # the fit's family
    kinematics: bool = False  # whether dispersions are predicted, for a free mass sheet
    max_delay: float = MAX_DELAY  # days, to which light curves are searched

    def digest(self) -> str:
        """SHA-256 of the settings, the code and the network's file, which names the cache."""
        text = self.model_dump_json(exclude={"network"}) + code_digest(__name__)
        return hashlib.sha256(text.encode() + network_path(self.network).read_bytes()).hexdigest()


@lru_cache(maxsize=4)
def _network(name: str, digest: str) -> AnyNetwork:
    return load_network(name)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Compute on one thread, so that rounding does not depend on the number of cores."""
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


def _measure(
    observation: Observation, method: str, analysis: Analysis, digest: str, fits: Path | None
) -> Outcome:
    network, rng = _network(analysis.network, digest), lens_rng(observation.name, analysis.seed)
    if method == "bnn":
        return by_network(observation, network, analysis.sampler, rng, analysis.kinematics)
    prior = BROAD
    if analysis.prior == "network" and isinstance(network, Network):
        prior = network.config.prior
    return by_fit(
        observation, prior, analysis.multipoles, rng, analysis.mass, analysis.kinematics, fits
    )


def _attempt(name: str, work: Callable[[], Any]) -> Any:
    """What `work` returns, or a failed outcome."""
    try:
        return work()
    except (InputError, LensFailure) as error:
        return Outcome(name, "failed", str(error))
    except np.linalg.LinAlgError as error:
        return Outcome(name, "failed", f"the calculation broke down on these data: {error}")
    except MemoryError:
        return Outcome(name, "failed", f"the memory ran out; {_LESS_MEMORY}")
    except Exception as error:  # the other lenses' results are still wanted
        log.error("lensh0 failed on the lens %r", name, exc_info=True)
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = (
            f"{type(error).__name__}: {error}, in {Path(place.filename).name}, line {place.lineno}"
        )
        return Outcome(
            name, "failed", f"a bug in lensh0, and no fault of the data; please report it ({cause})"
        )


def with_inputs(outcome: Outcome, observation: Observation) -> Outcome:
    """Add what the report shows of the input, and the doubts that the input raises."""
    seen = observation
    if outcome.positions is not None and not len(observation.positions):  # the fit has found them
        seen = replace(observation, positions=outcome.positions - observation.origin)
    outcome = outcome.doubted(*observation.doubts, *quasar_doubts(seen))
    outcome = replace(
        outcome,
        assumed=observation.assumed | outcome.assumed,
        pixel_scale=float(observation.pixel_scale),
        frame=observation.frame,
        redshifts=(float(observation.z_lens), float(observation.z_source)),
        redshift_errors=observation.redshift_errors,
        shared_errors=(USUAL_KAPPA_ERR if observation.kappa_assumed else 0.0, 0.0),
    )
    if not len(observation.positions):  # any that were found are already there
        return outcome
    delays = np.array([observation.delays, np.sqrt(np.diag(observation.delay_covariance))])
    return replace(outcome, positions=observation.positions + observation.origin, delays=delays)


def _by_method(lens: Observation, analysis: Analysis, digest: str, fits: Path | None) -> Outcome:
    def by(method: str) -> Outcome:
        work = partial(_measure, lens, method, analysis, digest, fits)
        return replace(_attempt(lens.name, work), method=method)

    fitted = analysis.method == "fit" or (analysis.method == "auto" and lens.model_path)
    outcome = by("fit" if fitted else "bnn")
    if analysis.method == "auto" and not fitted and outcome.reason:
        cause = re.sub(r"; (use )?--method fit( finds them)?", "", outcome.reason)
        flagged, outcome = outcome, by("fit")
        outcome = outcome.doubted(unsettled_slope(flagged, outcome))
        outcome = replace(outcome, notes=(*outcome.notes, f"not by the network: {cause}"))
    return with_inputs(outcome, lens)


def _analyse(
    lens: Observation | Entry, analysis: Analysis, digest: str, cache: Path | None
) -> Outcome:
    with one_thread():
        observation = _attempt(lens.name, partial(load, lens)) if isinstance(lens, Entry) else lens
        if isinstance(observation, Outcome):
            return observation
        if analysis.kinematics and isinstance(lens, Entry) and lens.kinematics_error:
            outcome = Outcome(lens.name, "failed", f"{lens.where}: {lens.kinematics_error}")
            return with_inputs(outcome, observation)
        work = partial(
            _by_method, analysis=analysis, digest=digest, fits=cache and cache / PIXEL_FITS
        )
        settings = analysis.max_delay, analysis.seed, cache
        return _attempt(lens.name, lambda: by_light_curves(observation, work, *settings))


def _analyse_as_read(lens: Observation | Entry, *settings: Any) -> tuple[Outcome, str]:
    """A lens's outcome, and the fingerprint of the very bytes that gave it; "" if that is unknown.

    Mosaics and model files are read piecemeal, so they must stay untouched meanwhile.
    """
    if isinstance(lens, Observation):
        key = fingerprint(lens)
        return _analyse(lens, *settings), key
    lens = lens.in_memory()
    stamps, key = lens.stamps(), lens.fingerprint()
    outcome = _analyse(lens, *settings)
    return outcome, key if lens.stamps() == stamps else ""


def _pixels(lens: Observation | Entry) -> list[int]:
    """Roughly the number of pixels in each of a lens's bands, with no file opened."""
    if isinstance(lens, Observation):
        return [band.image.size for band in (lens, *lens.bands)]
    images = (source.path for row in (lens, *lens.bands) for _, source in row.sources[:1])
    return [os.path.getsize(path) // 4 for path in images if os.path.isfile(path)]


def fingerprint(lens: Observation | Entry) -> str:
    """A digest of everything that is known of a lens."""
    if isinstance(lens, Entry):
        return lens.fingerprint()
    known = vars(lens) | {"bands": list(map(fingerprint, lens.bands))}
    known["model_path"] = list(map(file_digest, model_files(lens.model_path)))
    known["light_curves"] = lens.light_curves and file_digest(lens.light_curves)
    digest = hashlib.sha256()
    for value in known.values():
        if isinstance(value, np.ndarray):
            digest.update(str(value.shape).encode() + value.tobytes())
        else:
            digest.update(ascii(value).encode())
    return digest.hexdigest()


def analyse(
    lenses: Sequence[Observation | Entry],
    analysis: Analysis | None = None,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fingerprints: Sequence[str] | None = None,
    isolate: bool = False,
) -> list[Outcome]:
    """One outcome for each lens, in order. A lens's name and the seed fix its random numbers.

    The folder `cache` keeps finished lenses under a digest of their data, the settings, the
    network and the code. Pass the lenses' `fingerprints` if they are already known. With
    `isolate` even one worker is a separate process, so that a lens that crashes fails alone; only
    a few quick lenses, with no number of `workers` given, then stay in this one.
    """
    analysis = analysis or Analysis()
    digest, outcomes, paths = analysis.digest(), dict[int, Outcome](), []
    analysis = analysis.replace(network=str(network_path(analysis.network).resolve()))
    if cache is not None:
        fingerprints = fingerprints or list(map(fingerprint, lenses))
        paths = [cache / digest[:16] / f"{key[:32]}.npz" for key in fingerprints]
    for i, lens in enumerate(lenses):
        if isinstance(lens, Entry) and lens.band_of:
            reason = f"a band of {lens.band_of!r}, whose row holds the result"
            outcomes[i] = Outcome(lens.name, "band", reason)
    for i, path in enumerate(paths):
        with suppress(InputError):  # missing or damaged: do it again
            outcomes[i] = load_outcome(path)
    left = [i for i in range(len(lenses)) if i not in outcomes]
    # The light curves come first, with a progress bar of their own. The cache hands them on.
    curves = dict.fromkeys((x.stem, x) for i in left if cache and (x := lenses[i].light_curves))
    for start in range(0, len(curves), _CURVES_AT_ONCE):
        some = list(curves)[start : start + _CURVES_AT_ONCE]
        measure_many(some, analysis.max_delay, analysis.seed, cache, workers, scheduler)
    slow, sizes = False, {}
    if analysis.method != "bnn":  # the slowest first, so that no worker is left with one at the end
        sizes = {i: _pixels(lenses[i]) for i in left}
        left.sort(key=lambda i: sum(sizes[i]), reverse=True)
        slow = any(sum(bands) > _LARGE for bands in sizes.values())
    others = sum(not (isinstance(lens, Entry) and lens.band_of) for lens in lenses) > 1
    isolate = isolate and (bool(workers) or (others and worth_workers(len(left), slow)))
    workers = workers or default_workers(len(left), slow)

    def crashed(j: int) -> tuple[Outcome, str]:
        reason = f"its worker died again and again, perhaps for lack of memory; {_LESS_MEMORY}"
        return Outcome(lenses[left[j]].name, "failed", reason), ""

    jobs = [(lenses[i], analysis, digest, cache and cache.absolute()) for i in left]
    title = f"lenses ({analysis.method})"
    finished = run_jobs(_analyse_as_read, jobs, title, workers, scheduler, crashed, isolate)
    forecast = Forecast(sizes if analysis.method == "fit" else {}, analysis.mass)
    if not scheduler:  # whose number of workers is not known
        forecast.announce(workers)
    for j, (outcome, key) in finished:
        forecast.finished(left[j])
        if fingerprints and outcome.status != "failed":
            if key != fingerprints[left[j]]:
                outcome = outcome.doubted("one of its files was changed during the run; run again")
            elif paths:
                save_outcome(outcome, paths[left[j]])
        outcomes[left[j]] = outcome
    return [outcomes[i] for i in range(len(lenses))]
