"""The report's plain words: the verdict on a run, and what to do about a flag."""

import re
from collections.abc import Mapping
from typing import Any

# For the reasons that do not themselves say what to do, by a pattern of their words.
_ADVICE = {
    "light curves give no delay": "Look at the curves with lensh0 delays, or give the delays.",
    "delays contradict|reproduce the delays": (
        "Check that each delay belongs to the image of its label, and that dt_B is the arrival "
        "time at B minus that at A, in days."
    ),
    "no light above|miss a quasar|do not give . images|hardly ever gives": (
        "Compare the labels with the quasars in the picture. x runs along columns and y along "
        "rows, in arcsec from the centre of the array."
    ),
    "noisier than any|network's (range|usual|field|training)|around the ring are masked": (
        "The network was not trained on such a lens. Check the flux unit, noise and PSF under "
        "'Read and assumed', and use --method fit."
    ),
    "network's (prior|first fit)|(second|two) galax|add a convergence|one power law": (
        "Use --method auto, which gives the pixel fit the lenses that the network flags."
    ),
    "effective samples of D_dt": "Give a longer chain, or one with more even weights.",
    "count twice": "Delete one of the rows. A second image of a lens belongs in a band_of row.",
}
_OTHERWISE = (
    "Check what was read and assumed, and look at the residuals. Mask what the model cannot "
    "describe, or give a better PSF or noise map."
)
_GIVES_ADVICE = re.compile(
    r"[;.] (give|use|check|correct|rename|mask|add|name|choose|delete|resample|make|--)",
    re.IGNORECASE,
)


def advice(reason: str) -> list[str]:
    """What to do about a lens's reasons, beyond what they say themselves."""
    steps = [text for pattern, text in _ADVICE.items() if re.search(pattern, reason)]
    if steps or not reason or _GIVES_ADVICE.search(reason):
        return steps
    if ", row " in reason:
        return ["Mend that row or file, and try lensh0 check."]
    return [_OTHERWISE]


def anisotropy_in_words(summary: Mapping[str, Any]) -> str:
    """How the H0 of a summary depends on what is assumed of the stars' orbits."""
    other = "an anisotropy that grows with radius (Osipkov and Merritt's)"
    if "anisotropy_radius" in summary["settings"]["population"]:
        other = "a constant anisotropy"
    return f"With {other}, H0 would move by {summary['anisotropy_shift']:+.0%}."


def verdict(counts: Mapping[str, int], n_warnings: int, blind: bool = False) -> str:
    """A few sentences on how far a run can be trusted, from its number of lenses by status."""
    ok, modelled, flagged, failed = (
        counts.get(status, 0) for status in ("ok", "modelled", "flagged", "failed")
    )
    total = ok + modelled + flagged + failed

    def lenses(n: int) -> str:
        if n == total:
            return "The lens" if n == 1 else f"All {n} lenses"
        return f"{n} of {total} lenses"

    sentences = []
    if not ok and not modelled:
        sentences.append("No result here can be trusted.")
    if ok:
        checks = "the checks of single lenses" if n_warnings else "every check"
        h0 = "an H₀, which is blinded" if blind else "the H₀ below"
        sentences.append(f"{lenses(ok)} passed {checks} and gave {h0}.")
    if modelled:
        sentences.append(
            f"{lenses(modelled)} gave a trusted model but no H₀, for lack of time delays."
        )
    if flagged:
        sentences.append(f"{lenses(flagged)} gave a doubtful result, which is left out.")
    if failed:
        sentences.append(f"{lenses(failed)} gave no result.")
    if flagged or failed:
        sentences.append("The reasons are below, with what to do.")
    if ok and n_warnings:
        warnings = "warnings" if n_warnings > 1 else "warning"
        sentences.append(f"Read the {warnings} before you quote H₀.")
    return " ".join(sentences)
