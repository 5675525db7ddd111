"""The quick fit: a fit of a stamp in 7 to 13 steps, with light that is nearly all linear.

It takes the quasars and the galaxy out from over the ring, and shows what one power law leaves
unexplained. Its model and uncertainties are too rough to use. The network learns how they err.
Lengths are in the stamp's pixels.
"""

from typing import Any

import numpy as np

from helpers.compilation import f4
from helpers.lensing.model import GAMMA
from lensh0.network.features import first_guess as guess
from lensh0.network.features.first_guess import N_MASS, smoothed
from lensh0.network.features.least_squares import Block, Equations, model_errors, normal_equations
from lensh0.network.features.light_basis import (
    SKY,
    Blur,
    X,
    Y,
    gaussians,
    lattice_of,
    mass_jacobian,
    perturbations,
    round_blobs,
    source_grid,
    source_plane,
)
from lensh0.network.features.stamps import PLACES, Stamp

# In each step: the images' slack over the ring's radius, and the least share of the light that the
# model may miss.
_SCHEDULE = (
    (0.03, 0.15),
    (0.015, 0.08),
    (0.008, 0.04),
    (0.004, 0.015),
    (0.003, 0.004),
    (0.003, 0.0),
)
_SEARCHES = (3, 4)  # steps before which objects are sought
_PERTURBED = 5  # the step at which the light's perturbations come in
_REPEATED = (1, 2, 4)  # steps that are taken again while they are cut short
_SPARE_STEPS = 4  # for all those repetitions together
# A host gets a source grid if its smooth model misses this share of it, and this chi-square.
_RAGGED_SHARE = 0.05
_RAGGED_CHI2 = 600.0
_LATTICE = lattice_of(0.055, 0.16, 0.75)  # over the ring's radius
MAX_OBJECTS = 4
_DETECTION = 6.0  # sigma
_OUTLIER = 2.5  # sigma beyond which a pixel loses weight
_CORRELATED = np.array([1, 6, 6, 6])  # pixels that share one error, of each kind in `errors`
_LEAST_ERRORS = np.array([1, 0.001, 0.006, 0.003])  # the roots of the least `errors`
_PERTURBATION_FLUX = {"host": 0.035, "galaxy": 0.008}  # each one's prior, over the part's flux
_DETAIL = 0.45  # prior of each Gaussian's flux, over its share in the template
_HELD_SLOPE = 0.07  # gamma's prior until the perturbations come in
_MISALIGNMENT = 0.016  # between mass and light, over the ring's radius
_FLATTEST = 0.65  # the largest ellipticity of the light
# The perturbations of the host and the lens galaxy: a size over the ring's radius, and an order.
_HOST_MODES = [(size, order) for size in (0.08, 0.16, 0.32) for order in (1, 2, 3)]
_HOST_MODES += [(0.12, 4), (0.24, 4)]
_LIGHT_MODES = [(size, order) for size in (0.15, 0.4, 1.0) for order in (1, 2)]
_LIGHT_MODES += [(0.07, 2), (0.5, 3), (0.25, 4), (0.6, 4)]
# The part of the image that each block adds to, by its first word.
_PARTS = {
    "mass": "host", "host": "host", "galaxy": "galaxy", "core": "galaxy", "places": "quasars",
    "quasars": "quasars", "curvatures": "quasars", "wings": "quasars",
}  # fmt: skip


def _template(sigmas: np.ndarray, size: float) -> np.ndarray:
    """Shares of Gaussians that add up to a usual galaxy, with a half-light radius near `size`."""
    shares = np.exp(-0.5 * (np.log(sigmas / size) / 1.2) ** 2)
    return shares / shares.sum()


class QuickFit:
    """The fit of one stamp.

    Attributes:
        blocks: the parameters, by name.
        objects: places of the stars, galaxies or clumps that were found in the residuals.
        parts: images (pixels,) of the `galaxy`, `host`, `quasars` and `others` (objects and sky).
        errors: the noise map's scale, and the shares of the first three parts that the model
            misses; all squared.
        variance: (pixels,) with those errors.
        weights: (pixels,) for the next step, which allow for correlated errors and outliers.
        steps: (N_MASS,) of the finite differences in the mass.
        stride: the last step over the longest that is allowed.
        before: all the parameters before the last step, where the next four were computed.
        equations: the normal equations of that step.
        fermat, fermat_jacobian, magnifications: as `image_terms` gives them.
    """

    def __init__(self, stamp: Stamp) -> None:
        self.stamp = stamp
        self.blur = Blur(stamp.kernel)
        r = stamp.radius
        self.used = np.flatnonzero(np.isfinite(stamp.variance))
        means, widths = guess.mass_prior(r)
        self.steps = 0.01 * np.array([r, r, 0, 1, 1, 1, 1, r, r, r, 1, r, r, r, r]) / 2
        places, quasars, centre = guess.quasars_and_galaxy(stamp, self.blur)
        mass = guess.mass_from_places(places, centre, self.steps, r)[:N_MASS]
        self.sigmas = {
            "host": np.geomspace(0.022 * r, 0.95 * r, 7),
            "galaxy": np.geomspace(0.04 * r, 2.6 * r, 10),
        }
        self.templates = {
            name: _template(self.sigmas[name], size * r)
            for name, size in (("host", 0.2), ("galaxy", 0.6))
        }
        self.total = total = float(np.abs(stamp.data).sum())
        self.objects: list[complex] = []
        host_offset = (0.25 if stamp.supernova else 0.008) * r  # from the point source, rms
        self.blocks = {
            "mass": Block(mass, widths, means, largest_step=25 * self.steps + 1e-3),
            "places": Block(places.view(float), 2.0, stamp.places.view(float), largest_step=0.7),
            "host shape": Block(
                values=np.zeros(4),
                widths=np.r_[host_offset, host_offset, 0.2, 0.2],
                largest_step=np.r_[0.12 * r, 0.12 * r, 0.15, 0.15],
            ),
            "galaxy shape": Block(
                values=np.r_[centre.real, centre.imag, 0, 0],
                widths=np.r_[r, r, 0.2, 0.2],
                largest_step=np.r_[0.8, 0.8, 0.15, 0.15],
            ),
            "host": Block(np.zeros(8), total / 10),
            "galaxy": Block(np.zeros(11), total),
            "core": Block(np.zeros(4), total / 30),
            "quasars": Block(np.zeros(len(places)), total),
            "curvatures": Block(np.zeros(3 * len(places)), total / 100),
            "sky": Block(np.zeros(3), np.array([3, 0.5, 0.5])),
        }
        rest = np.abs(stamp.data - quasars)
        dark = np.zeros_like(rest)
        self.parts = {"galaxy": rest, "host": dark, "quasars": quasars, "others": dark}
        self.errors = np.array([1, 1e-3, 1e-2, 1e-2], f4)
        self.variance = stamp.variance
        if stamp.supernova:
            self.blocks["host shape"].values[:2] = guess.host_place(
                stamp, self.blur, self.model, places
            )
        self._fit()

    def _fit(self) -> None:
        """Follow the schedule, and then give a ragged host its source grid."""
        widths = self.blocks["mass"].widths
        slope_width = widths[GAMMA]
        spare = _SPARE_STEPS
        for i, (slack, floor) in enumerate(_SCHEDULE):
            widths[GAMMA] = _HELD_SLOPE if i < _PERTURBED else slope_width
            self._weigh(floor, first=i == 0)
            if i in _SEARCHES:
                self._search()
            if i == _PERTURBED:
                self._add_perturbations()
            if i > 0:
                self._set_widths()
            self._step(slack)
            while i in _REPEATED and self.stride > 1 and spare:
                spare -= 1
                self._weigh(floor)
                self._set_widths()
                self._step(slack)
        self._weigh(0)
        missed = self.errors[2] * np.sum(self.parts["host"] ** 2 / self.stamp.variance)
        if self.errors[2] > _RAGGED_SHARE**2 and missed > _RAGGED_CHI2:
            self._add_source_grid()
            self._refit(slack)
            self._search()
            self._refit(slack)
        self._refit(slack, last=True)

    def _refit(self, slack: float, last: bool = False) -> None:
        """One step under new prior widths, and then new weights for the pixels."""
        self._set_widths()
        self._step(slack, last)
        self._weigh(0)

    @property
    def model(self) -> np.ndarray:
        """The mass, as a `whole_lens` vector."""
        return np.concatenate([self.blocks["mass"].values, np.zeros(3)])

    @property
    def places(self) -> np.ndarray:
        """The quasars' places (k,), as x + iy."""
        return self.blocks["places"].values.view(complex)

    @property
    def residual(self) -> Any:
        """The data less the model (pixels,), and 0 where masked."""
        return (self.stamp.data - sum(self.parts.values())) * np.isfinite(self.stamp.variance)

    @property
    def galaxy_perturbations(self) -> list[tuple[complex, int]]:
        """Each perturbation of the galaxy's light over its prior's width, and its order."""
        block = self.blocks["galaxy perturbations"]
        amplitudes = (block.values / block.widths).view(complex)
        orders = [order for _, order in _LIGHT_MODES]
        return list(zip(amplitudes, orders, strict=True))

    def amounts(self, name: str) -> np.ndarray:
        """The fluxes of the Gaussians of the `host`, before lensing, or of the `galaxy`."""
        values = self.blocks[name].values
        return values[0] * self.templates[name] + values[1:]

    def _weigh(self, floor: float, first: bool = False) -> None:
        """Raise the variance by the model's own errors, and take weight from outliers."""
        points = self.parts["quasars"] + self.parts["others"]
        glare = points**2 + smoothed(points, 1.0) ** 2
        galaxy, host = self.parts["galaxy"], self.parts["host"]
        terms = np.array([self.stamp.variance, galaxy**2, host**2, glare], f4)
        squares = self.residual**2
        if not first:
            start = np.maximum(self.errors, f4(1e-4))
            self.errors = model_errors(squares[self.used], terms.take(self.used, 1), start)
        least = (_LEAST_ERRORS + floor * np.array([0, 0.5, 1, 1])) ** 2
        self.variance = np.maximum(self.errors, least).astype(f4) @ terms
        shared = np.maximum(self.errors * _CORRELATED, least).astype(f4) @ terms
        self.weights = 1 / np.maximum(shared, squares / _OUTLIER**2)

    def _search(self) -> None:
        """Add an object at each of the clearest peaks that the model leaves."""
        stamp = self.stamp
        sigma = max(0.9, 0.42 * stamp.fwhm)
        allowed = (0.25 * self.parts["host"]) ** 2 + (0.1 * self.parts["quasars"]) ** 2
        pulls = (self.residual / np.sqrt(self.variance + allowed)).clip(-6, 6)
        score = smoothed(pulls, sigma) * 3.54 * sigma  # in units of its own noise
        height = smoothed(self.residual, sigma)
        is_round = guess.peak_height(height, sigma) > 0.35 * height
        score[~is_round] = 0
        centre = complex(*self.blocks["galaxy shape"].values[:2])
        taken = [*self.places, centre, *self.objects]
        for _ in range(min(2, MAX_OBJECTS - len(self.objects))):
            free = np.abs(PLACES - np.array(taken, np.complex64)[:, None]).min(0)
            peak = np.where((free > 0.8 * stamp.fwhm + 0.5) & (score > _DETECTION), height, 0)
            if peak.max() <= 0:
                break
            near = np.abs(PLACES - PLACES[peak.argmax()]) < 1.5 + sigma / 2
            weights = self.residual[near].clip(0) ** 2 + 1e-9
            place = complex(weights @ PLACES[near] / weights.sum())
            flux = 25 * sigma**2 * float(peak.max())
            score[np.abs(PLACES - place) < 4 * sigma] = 0
            # A point with its two slopes and three curvatures, and three Gaussians.
            self.blocks[f"object {len(self.objects)}"] = Block(
                np.zeros(9), flux * np.array([3, 1, 1, 0.3, 0.3, 0.3, 2, 2, 2])
            )
            self.objects.append(place)
            self.weights[np.abs(PLACES - place) < 4 * sigma] = 0
            loose = 1 / (self.variance + (0.1 * self.residual) ** 2)
            self.weights = np.where(self.weights > 0, self.weights, loose)

    def _add_source_grid(self) -> None:
        """Objects that are no brighter than the ring beneath them give way to the source grid."""
        found = [(z, self.blocks.pop(f"object {i}")) for i, z in enumerate(self.objects)]
        self.objects = []
        self.blocks["host grid"] = Block(np.zeros(len(_LATTICE)), 1)
        for place, block in found:
            psf = self.blur.point(place)[0]
            if block.values[[0, 6, 7]].sum() * (psf @ psf) > psf @ self.parts["host"]:
                self.blocks[f"object {len(self.objects)}"] = block
                self.objects.append(place)

    def _add_perturbations(self) -> None:
        """Let the host and the galaxy depart from ellipses, and the PSF's wings from the kernel."""
        self.blocks["host perturbations"] = Block(np.zeros(2 * len(_HOST_MODES)), 1)
        self.blocks["galaxy perturbations"] = Block(np.zeros(2 * len(_LIGHT_MODES)), 1)
        self.blocks["wings"] = Block(np.zeros(4), 0.03)

    def _set_widths(self) -> None:
        """Scale the priors of each part's details to the flux that it has so far."""
        blocks, r = self.blocks, self.stamp.radius
        flux = {name: abs(self.amounts(name).sum()) + 3 * r for name in self.sigmas}
        for name in self.sigmas:
            details = _DETAIL * flux[name] * (self.templates[name] + 0.02)
            blocks[name].widths = np.r_[self.total, details]
            if f"{name} perturbations" in blocks:
                blocks[f"{name} perturbations"].widths = _PERTURBATION_FLUX[name] * flux[name]
        quasars = np.abs(blocks["quasars"].values)
        blocks["core"].widths = 0.05 * flux["galaxy"]
        blocks["curvatures"].widths = np.repeat(0.1 * quasars + 0.05 * flux["host"], 3)
        if grid := blocks.get("host grid"):  # about half of the smooth light at each node's radius
            x, y, sizes = r * _LATTICE.T
            sigmas = 1.5 * self.sigmas["host"][:, None]
            profiles = np.exp(-(x**2 + y**2) / (2 * sigmas**2)) / sigmas**2
            usual = 1.5 * self.amounts("host").clip(0) @ profiles * sizes**2 + 1e-3 * flux["host"]
            grid.widths = np.hypot(usual, 0.5 * grid.values)

    def _sharp_columns(self) -> dict[str, np.ndarray]:
        """For the blocks of extended light, the derivatives (n, pixels) before the PSF."""
        blocks, r, model = self.blocks, self.stamp.radius, self.model
        planes = {"host": source_plane(model), "galaxy": (X, Y)}
        sharp = {}
        for name, modes in (("host", _HOST_MODES), ("galaxy", _LIGHT_MODES)):
            shape = blocks[f"{name} shape"].values
            terms = gaussians(*planes[name], shape, self.sigmas[name], self.amounts(name))
            sharp[f"{name} shape"], sharp[name] = terms[:4], terms[4:]
            if f"{name} perturbations" in blocks:
                sizes = np.maximum(np.array(modes) * (r, 1), (0.7, 0))
                sharp[f"{name} perturbations"] = perturbations(*planes[name], shape, sizes)
        if grid := blocks.get("host grid"):
            lattice = r * _LATTICE + np.r_[blocks["host shape"].values[:2], 0]
            terms = source_grid(*planes["host"], lattice, grid.values)
            sharp["host shape"][:2] += terms[:2]
            sharp["host grid"] = terms[2:]
        sharp["mass"] = mass_jacobian(model, self.steps, *planes["host"], sharp["host shape"])
        fluxes = blocks["quasars"].values.astype(f4)
        if "wings" in blocks:
            sharp["wings"] = sum(
                flux * round_blobs(place, (1.0, 2.0, 4.0, 8.0))
                for flux, place in zip(fluxes, self.places, strict=True)
            )
        for i, place in enumerate(self.objects):
            sharp[f"object {i}"] = round_blobs(place, (0.9, 1.8, 3.6))
        return sharp

    def _columns(self) -> dict[str, np.ndarray]:
        """For each block, the derivatives (n, pixels) of the image."""
        blocks = self.blocks
        sharp = self._sharp_columns()
        edges = np.cumsum([len(images) for images in sharp.values()])[:-1]
        blurred = np.split(self.blur(np.concatenate(list(sharp.values()))), edges)
        columns = dict(zip(sharp, blurred, strict=True))
        for name, template in self.templates.items():
            columns[name] = np.vstack([template.astype(f4) @ columns[name], columns[name]])
        for i, place in enumerate(self.objects):
            columns[f"object {i}"] = np.vstack([self.blur.point(place), columns[f"object {i}"]])
        core = self.blur.point(complex(*blocks["galaxy shape"].values[:2]))
        columns["galaxy shape"][:2] += f4(blocks["core"].values[0]) * core[1:3]
        points = np.array([self.blur.point(place) for place in self.places])
        fluxes = blocks["quasars"].values.astype(f4)
        return columns | {
            "places": (points[:, 1:3] * fluxes[:, None, None]).reshape(-1, len(X)),
            "core": core[[0, 3, 4, 5]],
            "quasars": points[:, 0],
            "curvatures": points[:, 3:].reshape(-1, len(X)),
            "sky": SKY,
        }

    def _step(self, slack: float, last: bool = False) -> None:
        """One Gauss-Newton step in all the parameters."""
        r = self.stamp.radius
        columns = self._columns()
        where, p = {}, 0  # each block's place among the p parameters
        for name, block in self.blocks.items():
            where[name] = slice(p, p + len(block.values))
            p += len(block.values)
        values, means, widths, largest = np.empty((4, p))
        for name, block in self.blocks.items():
            values[where[name]] = block.values
            means[where[name]] = block.means
            widths[where[name]] = block.widths
            largest[where[name]] = block.largest_step
        design = np.concatenate([*(columns[name] for name in self.blocks), self.stamp.data[None]])
        linear = np.isinf(largest)
        design[-1] -= np.where(linear, values, 0).astype(f4) @ design[:-1]
        normal, pull = normal_equations(design, self.weights, last)

        # The constraints: t coordinates of the images, and two between the mass and the light.
        misses, jacobian, self.fermat, self.fermat_jacobian, self.magnifications = (
            guess.image_terms(self.model, self.places, self.steps)
        )
        t = len(misses)
        light = where["galaxy shape"].start
        rows = np.zeros((t + 2, p))
        rows[:t, : N_MASS + t] = jacobian
        rows[t:, :2] = np.eye(2)
        rows[t:, light : light + 2] = -np.eye(2)
        self.equations = Equations(
            normal,
            pull,
            rows,
            np.concatenate([values - means, misses, rows[t:] @ values]),
            np.concatenate([widths, np.full(t, slack * r), np.full(2, _MISALIGNMENT * r)]),
            where | {"images": slice(p, p + t), "alignment": slice(p + t, p + t + 2)},
        )

        step = self.equations.solve()[0]
        self.stride = float(np.abs(step / largest).max())
        step /= max(1, self.stride)
        self.before = values
        values = values + step
        guess.keep_physical(values, r)
        amounts = np.where(linear, values, step).astype(f4)
        self.parts = dict.fromkeys(self.parts, f4(0))
        for name, block in self.blocks.items():
            block.values = values[where[name]].copy()
            part = _PARTS.get(name.split()[0], "others")
            self.parts[part] = self.parts[part] + amounts[where[name]] @ columns[name]
        for name in self.sigmas:
            e = self.blocks[f"{name} shape"].values[2:]
            e /= max(1, np.hypot(*e) / _FLATTEST)
        if not last:
            self._move_objects()

    def _move_objects(self) -> None:
        """Move each object by up to a pixel, the way that its point's two slopes show."""
        for i in range(len(self.objects)):
            point, dx, dy, _, _, _, compact = self.blocks[f"object {i}"].values[:7]
            slope = complex(dx, dy)
            self.objects[i] += slope / (abs(point + compact) + abs(slope) + 1e-9)
