"""The hyperparameters that the evidence chooses, and the gradient of its log determinant.

The model is linearised about the current fit. The regularisation strengths, which are held as the
standard deviations of the linear terms' priors, solve MacKay's (1992) equations for that linear
model, with the nonlinear parameters marginalised too.
"""

from itertools import groupby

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
# The limits of a prior's width, in units of its terms' typical size, by the name of the block.
# Once the model is known to be wrong somewhere, no block is trusted to be exactly right.
_NARROWEST = {"PSF width": 0.02, "PSF core": 0.01, "host": 0.015}
_NARROWEST_OF_OTHERS, _NARROWEST_WITHOUT_FLOORS = 0.003, 1e-4
_WIDEST = {"host": 2.0}
_WIDEST_LOCALLY = {"host": 30.0, "PSF": 3.0}  # by the first word of the name
_WIDEST_OF_OTHERS = 0.6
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


def _mackay_update(
    band: Band, coefficients: np.ndarray, measured: np.ndarray, local: bool, floors: bool
) -> np.ndarray:
    """New prior widths (terms,): a variance is the sum of squares over the measured terms.

    `measured` (terms,) is the share of each term that the pixels determine, from 0 to 1.
    """
    prior_std = np.empty(len(coefficients))
    for _, family in groupby(band.terms(), lambda term: term[0].family):
        blocks, slices = zip(*family, strict=True)
        name = blocks[0].name
        rows = np.r_[slices]
        typical = np.concatenate([block.typical for block in blocks])
        squares = (coefficients[rows] / typical) ** 2
        counts = measured[rows] + 1e-9
        if local and blocks[0].places is not None:
            neighbours = _neighbours(np.concatenate([block.places for block in blocks]))
            near_squares = neighbours @ squares + 1e-30
            near_counts = neighbours @ counts
            usual = np.exp(np.average(np.log(near_squares / near_counts), weights=counts))
            variance = (near_squares + _SHARED * usual) / (near_counts + _SHARED)
            widest = _WIDEST_LOCALLY.get(name.split()[0], _WIDEST_OF_OTHERS)
        else:
            variance = squares.sum() / counts.sum()
            widest = _WIDEST.get(name, _WIDEST_OF_OTHERS)
        narrowest = _NARROWEST_WITHOUT_FLOORS
        if floors:
            narrowest = _NARROWEST.get(name, _NARROWEST_OF_OTHERS)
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
    band = equations.lens.bands[i]
    rows, _, cross, _ = equations.bands[i]
    square = np.ix_(rows, rows)
    # The equations with the residuals that the band would have without its linear terms.
    hessian, gradient = equations.constrained(keep=i)
    gradient[rows] += band.coefficients @ cross[:, :-1]
    right = cross.copy()
    right[:, -1] += terms.gram @ band.coefficients
    covariance, log_determinant = inverse(hessian)
    without_terms = gradient @ covariance @ gradient - log_determinant  # 2 ln evidence
    gain = 0.0
    for _ in range(iterations):
        # The same with the terms marginalised under their present prior.
        reduced = terms.half_solve(terms.prior_std[:, None] * right)
        products = reduced.T @ reduced
        marginal_hessian, marginal_gradient = hessian.copy(), gradient.copy()
        marginal_hessian[square] -= products[:-1, :-1]
        marginal_gradient[rows] -= products[:-1, -1]
        covariance, log_determinant = inverse(marginal_hessian)
        explained = marginal_gradient @ covariance @ marginal_gradient + products[-1, -1]
        gain = float(explained - log_determinant - without_terms - terms.log_determinant) / 2
        # The terms' best values, and the share of each that the pixels determine.
        solved = terms.half_solve(reduced, transposed=True)
        step = covariance @ marginal_gradient
        coefficients = terms.prior_std * (solved @ np.r_[-step[rows], 1])
        through_parameters = (solved[:, :-1] @ covariance[square] * solved[:, :-1]).sum(1)
        measured = (1 - terms.variances() - through_parameters).clip(0)
        terms = terms.with_prior(_mackay_update(band, coefficients, measured, local, floors))
    return terms.prior_std, gain


def best_tolerances(equations: Equations, odds: float = _WORTHWHILE) -> dict[str, float]:
    """The tolerances that may be loosened, in arcsec, each as loose as the evidence asks.

    Each is the posterior mean of its logarithm. The prior has a point mass at the least value,
    which is exp(`odds`) times as likely as all the looser ones together.
    """
    hessian, gradient = equations.unconstrained()
    offsets, _, jacobian = equations.constraints
    covariance = inverse(hessian)[0]
    # The offsets that the pixels alone would choose, and their covariance.
    free_offsets = offsets + jacobian @ covariance @ gradient
    spread = jacobian @ covariance @ jacobian.T

    def evidence(lens: Lens) -> float:
        precision, log_determinant = inverse(spread + np.diag(lens.tolerances() ** 2))
        return -(free_offsets @ precision @ free_offsets + log_determinant) / 2

    lens = equations.lens
    for name, tightest in lens.least_tolerances.items():
        low, high = _TOLERANCES[name]
        values = np.r_[tightest, np.geomspace(max(low, 1.5 * tightest), high, 14)]
        log_weights = np.array([evidence(lens.replace(**{name: value})) for value in values])
        log_weights[0] += odds + np.log(len(values) - 1)
        best = np.exp(special.softmax(log_weights) @ np.log(values))
        lens = lens.replace(**{name: float(best)})
    return {name: getattr(lens, name) for name in lens.least_tolerances}


def with_multipole_scale(lens: Lens, covariance: np.ndarray) -> Lens:
    """With the multipoles' normal prior as wide as a heavy-tailed one asks (one step of EM).

    Multipoles far larger than those of most galaxies stand for some mass that the model lacks.
    Under the usual prior the fit would lower gamma instead, since a shallower lens needs less mass
    to move its images. `covariance` is that of all the parameters.
    """
    p = lens.parameters
    users_priors = lens.priors.get(MAIN, {})
    usual = {
        (part.block, key): MULTIPOLES[part.order] * p.get(POWER_LAW, "theta_E")
        for part in lens.mass.members[0].parts
        for key in "ab"
        if isinstance(part, Multipole) and f"{key}{part.order}" not in users_priors
    }
    moments = p.values**2 + np.diag(covariance)
    squares = sum(moments[p.row(*address)] / std**2 for address, std in usual.items())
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

    p = optimum.lens.parameters
    odds = {}
    for member in optimum.lens.mass.members[1:]:
        row = p.rows[member.parts[0].block].start  # of theta_E, or of a halo's kappa_s
        if member.probability < 1 and p.free[row] and p.priors[2, row] == 0:
            variance = optimum.covariance[row, row]
            mean = p.values[row] + optimum.step[row] + variance * optimum.outward[row]
            factor = log_density(mean, variance**0.5) - log_density(*p.priors[:2, row])
            odds[member.name] = float(factor - special.logit(member.probability))
    return odds


def _host_probes(band: Band) -> tuple[np.ndarray, dict[HostPixels, slice]]:
    """The probes (terms, m) of all a band's host pixels, and the columns of each block's."""
    probes = [np.zeros((len(band.prior_std), 0))]
    columns = {}
    first = 0
    for block, rows in band.terms(HostPixels):
        within_block = block.probes()
        count = within_block.shape[1]
        probes.append(np.zeros((len(band.prior_std), count)))
        probes[-1][rows] = within_block
        columns[block] = slice(first, first + count)
        first += count
    return np.hstack(probes), columns


def band_log_det_gradient(
    lens: Lens, i: int, rendering: Rendering, terms: LinearTerms
) -> np.ndarray:
    """d ln det K / d parameter (parameters,), through the images of band i's host pixels.

    Integrating the linear terms out multiplies the posterior by det(K)^-1/2. Without this factor a
    fit drifts to the mass that lets the host's pixels follow the noise best. The gradient is a
    trace, 2 tr(K^-1 J dJ^T), which is summed over fixed probes. The corrections to the PSF
    follow the parameters and change those images too, which counts if `rendering` has its Jacobian.
    """
    p, band, scene = lens.parameters, lens.bands[i], rendering.scene
    weight = band.variance**-0.5
    probes, columns = _host_probes(band)
    images = terms.images(terms.covariance_times(probes)) * weight.astype(np.float32)

    # The trace's derivatives with where the rays land, with the PSF and with the dust's depth.
    by_ray = {name: np.zeros((2, len(rays.x)), np.float32) for name, rays in scene.rays.items()}
    by_transfer = 0 * scene.points
    by_depth = 0.0
    for block, part in columns.items():
        of_rays, of_transfer, of_depth = block.ray_jacobian(band.imaging, scene, images[part])
        by_ray[block.source] += of_rays
        by_transfer = by_transfer + of_transfer
        by_depth = by_depth + of_depth

    gradient = np.zeros(len(p.values))
    if band.dust:
        for row, derivative in band.optical_depth(p, vary=True)[1].items():
            gradient[row] += 2 * np.sum(by_depth * derivative, dtype=float)
    for name, rays in scene.rays.items():
        mass = lens.mass.towards(name)
        for row, derivative in band.through_rays(p, mass, rays, (0, 0), by_ray[name]):
            gradient[row] += 2 * derivative.sum(dtype=float)
    if len(rendering.rows):
        by_psf_term = np.zeros((len(terms.prior_std), 1))
        scene = scene._replace(galaxies=by_transfer, points=0 * by_transfer)
        for block, rows in band.terms(PsfModes, PsfPixels):
            by_psf_term[rows] = 2 * block.columns(band.imaging, scene)[:, :1]
        image = terms.images(terms.covariance_times(by_psf_term))[0]
        gradient[rendering.rows] -= rendering.jacobian @ (image * weight)
    return gradient


def log_det_gradient(
    lens: Lens, renderings: list[Rendering], terms: list[LinearTerms]
) -> np.ndarray:
    """The sum (parameters,) of `band_log_det_gradient` over the bands."""
    bands = range(len(lens.bands))
    return np.sum([band_log_det_gradient(lens, i, renderings[i], terms[i]) for i in bands], 0)
