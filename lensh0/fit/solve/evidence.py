"""The hyperparameters that the evidence chooses, and the gradient of its log determinant.

The model is linearised about the current fit. The regularisation strengths, which are held as the
standard deviations of the linear terms' priors, solve MacKay's (1992) equations for that linear
model, with the nonlinear parameters marginalised too.
"""

from itertools import groupby, pairwise

import numpy as np
from scipy import sparse, spatial, special

from lensh0.fit.priors import MULTIPOLES
from lensh0.fit.solve.normal_equations import Equations, LinearTerms, inverse
from lensh0.fit.solve.optimise import Optimum
from lensh0.model.band import Band, Rendering
from lensh0.model.deflectors import MAIN, POWER_LAW
from lensh0.model.host import HostPixels
from lensh0.model.lens import Lens
from lensh0.model.mass import Multipole
from lensh0.model.parameters import Parameter
from lensh0.model.psf_corrections import PsfModes, PsfPixels

DECISIVE = 6.0  # gain in ln evidence that counts as a detection
# Once the model is known to be wrong somewhere, no block is trusted to be exactly right.
_NARROWEST = {"PSF width": 0.02, "PSF core": 0.01, "host": 0.015}
_OTHERS, _NONE = 0.003, 1e-4
_WIDEST = 0.6
_WIDEST_LOCALLY = {"host": 30.0, "PSF": 3.0}
_SHARED = 3.0  # terms' worth of weight that the whole block has in each local width
# The range, in arcsec, over which the evidence may loosen each constraint.
_TOLERANCES = {"misalignment": (0.015, 0.08), "astrometry": (5e-4, 0.032)}
_WORTHWHILE = 3.0  # ln of the prior odds against loosening it
_MULTIPOLE_DOF = 4.0  # degrees of freedom of the multipoles' prior, which is Student's t


def _neighbours(places: np.ndarray) -> sparse.csr_array:
    """Gaussian weights (n, n) between those of the `places` (n, 2) that lie close together."""
    tree = spatial.cKDTree(places)
    pairs = tree.sparse_distance_matrix(tree, 2.5, output_type="ndarray")
    return sparse.csr_array((np.exp(-0.5 * pairs["v"] ** 2), (pairs["i"], pairs["j"])))


def _updated(
    band: Band, best: np.ndarray, measured: np.ndarray, local: bool, floors: bool
) -> np.ndarray:
    """MacKay's update: a variance is the sum of squares over the number of measured terms."""
    prior_std = np.empty(len(best))
    for _, family in groupby(band.terms(), lambda each: each[0].family):
        blocks, slices = zip(*family, strict=True)
        name, rows = blocks[0].name, np.r_[slices]
        typical = np.concatenate([block.typical for block in blocks])
        own, count = (best[rows] / typical) ** 2, measured[rows] + 1e-9
        variance, widest = own.sum() / count.sum(), 2.0 if name == "host" else _WIDEST
        if local and blocks[0].places is not None:
            neighbours = _neighbours(np.concatenate([block.places for block in blocks]))
            near, weight = neighbours @ own + 1e-30, neighbours @ count
            usual = np.exp(np.average(np.log(near / weight), weights=count))
            variance = (near + _SHARED * usual) / (weight + _SHARED)
            widest = _WIDEST_LOCALLY.get(name.split()[0], _WIDEST)
        narrowest = _NARROWEST.get(name, _OTHERS) if floors else _NONE
        prior_std[rows] = typical * np.clip(np.sqrt(variance), narrowest, widest)
    return prior_std


def best_regularisation(
    equations: Equations,
    i: int,
    terms: LinearTerms,
    iterations: int,
    local: bool = True,
    floors: bool = True,
) -> tuple[np.ndarray, float]:
    """The prior standard deviations (terms,) of band i's linear terms, and their ln Bayes factor.

    With `local` they may vary across a block. Without `floors` they may vanish.
    """
    band, own = equations.lens.bands[i], equations.bands[i]
    hessian, gradient = equations.constrained(keep=i)
    right = own.cross.copy()  # with the residuals that the band would have without these terms
    right[:, -1] += terms.gram @ band.coefficients
    gradient[own.rows] += band.coefficients @ own.cross[:, :-1]
    covariance, log_determinant = inverse(hessian)
    before, gain = gradient @ covariance @ gradient - log_determinant, 0.0
    for _ in range(iterations):
        std = terms.prior_std
        reduced = terms.half_solve(std[:, None] * right)
        products, (marginal, pull) = reduced.T @ reduced, (hessian.copy(), gradient.copy())
        marginal[np.ix_(own.rows, own.rows)] -= products[:-1, :-1]
        pull[own.rows] -= products[:-1, -1]
        covariance, log_determinant = inverse(marginal)
        after = pull @ covariance @ pull + products[-1, -1] - log_determinant
        gain = float(after - before - terms.log_determinant) / 2
        solved = terms.half_solve(reduced, transposed=True)
        best = std * (solved @ np.r_[-(covariance @ pull)[own.rows], 1])
        through = solved[:, :-1] @ covariance[np.ix_(own.rows, own.rows)]
        measured = 1 - terms.variances() - (through * solved[:, :-1]).sum(1)
        terms = terms.with_prior(_updated(band, best, measured.clip(0), local, floors))
    return terms.prior_std, gain


def best_tolerances(equations: Equations, odds: float = _WORTHWHILE) -> dict[str, float]:
    """The tolerances that may be loosened, in arcsec, each as loose as the evidence asks.

    Each is the posterior mean of its logarithm. The prior has a point mass at the least value,
    which is exp(`odds`) times as likely as all the looser ones together.
    """
    (hessian, gradient), (offsets, _, rows) = equations.unconstrained(), equations.constraints
    covariance = inverse(hessian)[0]
    free, spread = offsets + rows @ covariance @ gradient, rows @ covariance @ rows.T

    def evidence(lens: Lens) -> float:
        precision, log_determinant = inverse(spread + np.diag(lens.tolerances() ** 2))
        return -(free @ precision @ free + log_determinant) / 2

    lens, least = equations.lens, equations.lens.least_tolerances
    for name, tightest in least.items():
        low, high = _TOLERANCES[name]
        values = np.r_[tightest, np.geomspace(max(low, 1.5 * tightest), high, 14)]
        log_weights = np.array([evidence(lens.replace(**{name: each})) for each in values])
        log_weights[0] += odds + np.log(len(values) - 1)
        best = np.exp(special.softmax(log_weights) @ np.log(values))
        lens = lens.replace(**{name: float(best)})
    return {name: getattr(lens, name) for name in least}


def with_multipole_scale(lens: Lens, covariance: np.ndarray) -> Lens:
    """With the multipoles' normal prior as wide as a heavy-tailed one asks (one step of EM).

    Multipoles far larger than those of most galaxies stand for some mass that the model lacks.
    Under the usual prior the fit would lower gamma instead, since a shallower lens needs less mass
    to move its images. `covariance` is that of all the parameters.
    """
    p, own = lens.parameters, lens.priors.get(MAIN, {})
    usual = {
        (part.block, key): MULTIPOLES[part.order] * p.get(POWER_LAW, "theta_E")
        for part in lens.mass.members[0].parts
        for key in "ab"
        if isinstance(part, Multipole) and f"{key}{part.order}" not in own
    }
    moments = p.values**2 + np.diag(covariance)
    squares = sum(moments[p.row(*at)] / std**2 for at, std in usual.items())
    scale = max(1, (_MULTIPOLE_DOF + squares) / (_MULTIPOLE_DOF + len(usual))) ** 0.5
    for (block, key), std in usual.items():
        p = p.add(block, **{key: Parameter(0, scale * std)})
    return lens.replace(parameters=p)


def log_odds_of_no_mass(optimum: Optimum) -> dict[str, float]:
    """For each companion that may have no mass, the posterior's ln odds that it has none.

    The Bayes factor is the ratio of posterior to prior density at theta_E = 0 (Dickey 1971).
    """

    def log_density(mean: float, std: float) -> float:
        """At zero, of a normal distribution that is cut there."""
        return -((mean / std) ** 2) / 2 - np.log(std) - special.log_ndtr(mean / std)

    p, odds = optimum.lens.parameters, {}
    for member in optimum.lens.mass.members[1:]:
        row = p.rows[member.parts[0].block].start  # of theta_E, or of a halo's kappa_s
        if member.probability < 1 and p.free[row] and p.priors[2, row] == 0:
            variance = optimum.covariance[row, row]
            mean = p.values[row] + optimum.step[row] + variance * optimum.outward[row]
            factor = log_density(mean, variance**0.5) - log_density(*p.priors[:2, row])
            odds[member.name] = float(factor - special.logit(member.probability))
    return odds


def band_log_det_gradient(
    lens: Lens, i: int, rendering: Rendering, terms: LinearTerms
) -> np.ndarray:
    """d ln det K / d parameter (parameters,), through the images of band i's host pixels.

    Integrating the linear terms out multiplies the posterior by det(K)^-1/2. Without this factor a
    fit drifts to the mass that lets the host's pixels follow the noise best. The gradient is a
    trace, 2 tr(K^-1 J dJ^T), which is summed over fixed probes. The corrections to the PSF
    follow the parameters and change those images too, which counts if `rendering` has its Jacobian.
    """
    band, scene, gradient = lens.bands[i], rendering.scene, np.zeros(len(lens.parameters.values))
    by_ray = {name: np.zeros((2, len(rays.x)), np.float32) for name, rays in scene.rays.items()}
    weight, spectrum, by_depth = band.variance**-0.5, 0 * scene.points, 0.0
    hosts = [(block, rows, block.probes()) for block, rows in band.terms(HostPixels)]
    ends = np.cumsum([0, *(own.shape[1] for *_, own in hosts)])
    probes = np.zeros((len(terms.prior_std), ends[-1]))
    for (_, rows, own), (first, last) in zip(hosts, pairwise(ends), strict=True):
        probes[rows, first:last] = own
    images = terms.images(terms.covariance_times(probes)) * weight.astype(np.float32)
    for (block, *_), (first, last) in zip(hosts, pairwise(ends), strict=True):
        own, cross, dimming = block.ray_jacobian(band.imaging, scene, images[first:last])
        by_ray[block.source] += own
        spectrum, by_depth = spectrum + cross, by_depth + dimming
    for row, rate in band.optical_depth(lens.parameters, True)[1].items() if band.dust else ():
        gradient[row] += 2 * np.sum(by_depth * rate, dtype=float)
    for name, own in by_ray.items():
        mass, rays = lens.mass.towards(name), scene.rays[name]
        for row, change in band.through_rays(lens.parameters, mass, rays, (0, 0), own):
            gradient[row] += 2 * change.sum(dtype=float)
    if len(rendering.rows):
        by_psf = np.zeros((len(terms.prior_std), 1))
        scene = scene._replace(galaxies=spectrum, points=0 * spectrum)
        for block, rows in band.terms(PsfModes, PsfPixels):
            by_psf[rows] = 2 * block.columns(band.imaging, scene)[:, :1]
        image = terms.images(terms.covariance_times(by_psf))[0]
        gradient[rendering.rows] -= rendering.jacobian @ (image * weight)
    return gradient


def log_det_gradient(
    lens: Lens, renderings: list[Rendering], terms: list[LinearTerms]
) -> np.ndarray:
    """The sum (parameters,) of `band_log_det_gradient` over the bands."""
    bands = enumerate(zip(renderings, terms, strict=True))
    return np.sum([band_log_det_gradient(lens, i, r, own) for i, (r, own) in bands], 0)
