"""The priors of a run, where its user names none."""

from helpers.distribution import Distribution
from lensh0.cosmology.population import SLOPE_KEYS, Population

# Chosen on mock samples, to cover a hidden scatter of 8% at little cost to lenses that agree.
_DISTANCE_SCATTER = Distribution(mean=0.05, std=1.4, high=0.3, log=True)
_OUTLIER_FRACTION = 0.03
# Those of TDCOSMO (2025). Its scatter of sigma_t / sigma_r is half of that of beta.
_MASS_SHEET = Distribution(low=0.5, high=1.5)
_MASS_SHEET_SCATTER = Distribution(low=0.001, high=0.5, log=True)
_ANISOTROPY_SCATTER = Distribution(low=0.02, high=2, log=True)
# Those of TDCOSMO IV (Birrer et al. 2020), for Osipkov and Merritt's anisotropy.
_RADIUS = Distribution(low=0.1, high=5, log=True)
_RADIUS_SCATTER = Distribution(low=0.01, high=1, log=True)
# The Jeans equation takes a galaxy for the sphere of the same projected area. By the tensor virial
# theorem (Binney & Tremaine 2008, section 4.8.3), its sigma^2 is q^-0.1 times that sphere's if it
# is oblate, and q^+0.1 times if it is prolate, when seen from the side.
_SHAPE_SLOPE = Distribution(mean=0, std=0.1)


def wants_dispersions(given: Population | None) -> bool:
    """Whether a run uses the dispersions that it has, as it does unless the sheet is fixed."""
    if given is None or given.mass_sheet is None:
        return True
    return given.uses_dispersions


def with_defaults(
    given: Population | None, scatter: bool, dispersions: bool, composite: bool
) -> Population:
    """The priors of a run: those that are `given`, and the defaults of the other keys.

    Args:
        given: the user's priors.
        scatter: whether lenses may disagree, by a scatter and as outliers.
        dispersions: whether any lens has one, to measure the mass sheet.
        composite: whether the lenses may be stars in a halo, which are flattened.
    """
    named = given.named if given else {}
    defaults: dict[str, Distribution | float] = {}
    if dispersions and wants_dispersions(given):
        defaults["mass_sheet"] = _MASS_SHEET
        has_radius = "anisotropy_radius" in named
        defaults["anisotropy_scatter"] = _RADIUS_SCATTER if has_radius else _ANISOTROPY_SCATTER
        if composite:
            defaults["shape_slope"] = _SHAPE_SLOPE
    if scatter:
        defaults["outlier_fraction"] = _OUTLIER_FRACTION
        so_far = Population.model_validate(defaults | named)
        # Sheets that differ scatter the distances too, which must not count twice.
        if so_far.uses_dispersions:
            defaults["mass_sheet_scatter"] = _MASS_SHEET_SCATTER
        elif not so_far.has_scatter:
            defaults["distance_scatter"] = _DISTANCE_SCATTER
    return Population.model_validate(defaults | named)


def with_free_slopes(given: Population | None) -> Population:
    """With the mean and scatter of gamma free, unless they have priors already."""
    free = {key: getattr(Population(), key) for key in SLOPE_KEYS}
    return Population.model_validate(free | (given.named if given else {}))


def with_slopes(population: Population, interim: Distribution) -> Population:
    """With the mean or scatter of gamma that it does not name held at the `interim` prior's."""
    values = zip(SLOPE_KEYS, (interim.mean, interim.std), strict=True)
    held = {key: Distribution(mean=value, std=0) for key, value in values if value}
    return Population.model_validate(held | population.named)


def with_other_anisotropy(population: Population) -> Population:
    """With an anisotropy radius in place of a constant anisotropy, or the other way round."""
    if population.anisotropy_radius:
        return population.replace(anisotropy_radius=None, anisotropy_scatter=_ANISOTROPY_SCATTER)
    return population.replace(
        anisotropy=None, anisotropy_radius=_RADIUS, anisotropy_scatter=_RADIUS_SCATTER
    )
