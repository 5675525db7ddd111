"""Ask what a band's residuals show: another galaxy, or a further source.

Either leaves false traces of the other, so only the kind that explains most is taken at a
time. The model is then fitted again, and the question is repeated.
"""

from typing import NamedTuple

from lensh0.fit.select import detection, sources
from lensh0.fit.select.basis import with_basis
from lensh0.fit.select.detection import Blob
from lensh0.fit.select.leftover import Leftover
from lensh0.fit.select.rough_noise import first_variance
from lensh0.fit.select.sources import Arcs
from lensh0.fit.solve.evidence import best_regularisation
from lensh0.fit.solve.normal_equations import Equations, linearise
from lensh0.fit.solve.optimise import Optimum

# A source's images are measured with one round profile, and a galaxy with its own. So the source is
# preferred unless it explains less than this share of what the galaxy does.
_SOURCE_SHARE = 0.5


class Findings(NamedTuple):
    """What a search would add to a model. At most one kind is set."""

    blobs: tuple[Blob, ...] = ()
    source: Arcs | None = None

    def __bool__(self) -> bool:
        return any(self)


def rough_leftover(optimum: Optimum, i: int) -> Leftover:
    """What a host in pixels and a free PSF would leave of a rough fit's residuals in band i."""
    renderings = optimum.renderings
    lens = optimum.lens.with_band(i, variance=first_variance(optimum.lens.bands[i], renderings[i]))
    lens = with_basis(lens, renderings, only=i)
    terms = linearise(lens, renderings)
    equations = Equations.of(lens, renderings, terms)
    std = best_regularisation(equations, i, terms[i], 4, local=False)[0]
    lens, own = lens.with_band(i, prior_std=std), terms[i].with_prior(std)
    bands = list(equations.bands)
    bands[i] = bands[i].under(lens.bands[i], own)
    return Leftover(Equations(lens, bands, equations.constraints), i, renderings[i], own)


def findings(leftover: Leftover, candidates: list[Blob]) -> tuple[Findings, list[Blob]]:
    """What to add to a flexible fit, and those `candidates` that remain in doubt."""
    sure, doubtful, gain = detection.confirmed(leftover, candidates, blends=True)
    arcs = sources.find_source(leftover.lens, leftover.i, leftover.rendering, leftover)
    if arcs and arcs.gain > _SOURCE_SHARE * gain:
        return Findings(source=arcs), [*sure, *doubtful]
    return Findings(tuple(sure)), doubtful
