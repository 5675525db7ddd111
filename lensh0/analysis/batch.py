"""Analyse many lenses, each on its own: their settings, and their keys in the cache."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from helpers.files import InputError, code_digest, digest
from helpers.settings import Settings
from lensh0.analysis.outcome import OUTCOME_FILE, Outcome
from lensh0.analysis.workers import run_lenses
from lensh0.cosmology.lenses import Mass
from lensh0.delays.batch import measure_many
from lensh0.delays.result import MAX_DELAY
from lensh0.inputs.entry import Entry, file_digest, model_files
from lensh0.inputs.observation import Observation
from lensh0.run.cache import Cache

SURVEY_NETWORK = "telescopes"
_CURVES_AT_ONCE = 1000  # lenses whose measured light curves are held in memory

Lens = Observation | Entry


class Analysis(Settings):
    """How each lens is analysed."""

    method: Literal["bnn", "fit", "auto"] = "bnn"  # auto fits what the network flags
    network: str = SURVEY_NETWORK  # a shipped network's name, or a file
    sampler: Literal["fast", "emcee"] = "fast"  # of the network's posterior; emcee is the paper's
    seed: int = Field(default=0, ge=0)
    multipoles: bool = True  # whether the fit marginalises multipoles of order 3 and 4
    prior: Literal["broad", "network"] = "broad"  # the fit's own prior, or the network's
    mass: Mass = "power-law"  # the fit's family
    kinematics: bool = False  # whether dispersions are predicted, for a free mass sheet
    max_delay: float = MAX_DELAY  # days, to which light curves are searched

    @property
    def needs_network(self) -> bool:
        """Whether the network gives any lens its posterior, or the fit its prior."""
        return self.method != "fit" or self.prior == "network"

    @property
    def network_file(self) -> Path:
        """The network's absolute path."""
        from lensh0.network.loading import network_path  # which the fit alone does not need

        return network_path(self.network).resolve()

    def digest(self) -> str:
        """Of the settings, the code and any network's file. It names the cache."""
        weights = self.network_file.read_bytes() if self.needs_network else b""
        return digest(self.model_dump(exclude={"network"}), code_digest(__name__), weights)


def fingerprint(lens: Lens) -> str:
    """A digest of everything that is known of a lens, with the content of its files."""
    if isinstance(lens, Entry):
        return lens.fingerprint()
    files = [*model_files(lens.model_path), *filter(None, [lens.light_curves])]
    return digest(replace(lens, model_path=None), [file_digest(path) for path in files])


def _analyse(lens: Lens, key: str, analysis: Analysis, cache: Path | None) -> Outcome:
    """One job. It fails if the lens's files are not those whose fingerprint is `key`, if any."""
    from lensh0.analysis.one_lens import analyse_lens  # only the workers need torch

    if not key:
        return analyse_lens(lens, analysis, cache)
    # Small files are read once. Mosaics and model files must stay untouched meanwhile.
    lens = lens.in_memory() if isinstance(lens, Entry) else lens
    stamps = _stamps(lens)
    if fingerprint(lens) == key:
        outcome = analyse_lens(lens, analysis, cache)
        if _stamps(lens) == stamps:
            return outcome
    raise InputError("one of its files was changed during the run; run again")


def _stamps(lens: Lens) -> list:
    return lens.stamps() if isinstance(lens, Entry) else []


def analyse(
    lenses: Sequence[Lens],
    analysis: Analysis | None = None,
    cache: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fingerprints: Sequence[str] | None = None,
    isolate: bool = False,
) -> list[Outcome]:
    """One outcome for each lens, in order. A lens's failure leaves the others alone.

    Args:
        lenses: in memory, or as rows of a catalogue.
        analysis: the settings. Their seed and a lens's data fix its random numbers.
        cache: a folder that keeps finished lenses.
        workers, scheduler, isolate: as in `lensh0.infer`.
        fingerprints: those of the lenses, if they are already known.
    """
    analysis = analysis or Analysis()
    if analysis.needs_network:
        analysis = analysis.replace(network=str(analysis.network_file))
    kept, keys = None, [""] * len(lenses)
    if cache:
        cache = cache.absolute()
        kept = Cache(cache / analysis.digest()[:16], OUTCOME_FILE)
        keys = list(fingerprints or map(fingerprint, lenses))
        # The light curves come first, with a progress bar of their own. The cache hands them on.
        left = [lens for lens, key in zip(lenses, keys, strict=True) if key not in kept]
        paths = list(dict.fromkeys(lens.light_curves for lens in left if lens.light_curves))
        for start in range(0, len(paths), _CURVES_AT_ONCE):
            curves = [(path.stem, path) for path in paths[start : start + _CURVES_AT_ONCE]]
            measure_many(
                curves, analysis.max_delay, analysis.seed, cache, workers, scheduler, isolate
            )
    outcomes = {
        i: Outcome(lens.name, "band", f"a band of {lens.band_of!r}, whose row holds the result")
        for i, lens in enumerate(lenses)
        if isinstance(lens, Entry) and lens.band_of
    }
    jobs = {i: (x, keys[i], analysis, cache) for i, x in enumerate(lenses) if i not in outcomes}
    outcomes |= run_lenses(
        _analyse, jobs, analysis.method, analysis.mass, kept, workers, scheduler, isolate
    )
    return [outcomes[i] for i in range(len(lenses))]
