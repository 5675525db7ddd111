"""Lens light and lensed host, 64 x 64 pixels, through the PSF. caustics has no point sources."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_model import ImageModel
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.Util.param_util import ellipticity2phi_q
from lenstronomy.Util.simulation_util import data_configure_simple
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from helpers.simulation import quadrature
from helpers.simulation.instrument import ORBIT, Instrument
from helpers.simulation.lenstronomy_images import lenstronomy_scene, render_with_lenstronomy
from helpers.simulation.prior import Prior, draw_lenses
from helpers.simulation.render import render, render_scenes, scenes

N, SIZE, SCALE = 256, 64, 0.08
KERNEL = Instrument().kernels()[0]
FRAME = data_configure_simple(SIZE, SCALE, 1.0, 1.0)


def _image_model(classes, mass, numerics):
    model, lens, light = classes
    galaxies = light(["SERSIC_ELLIPSE"]), light(["SERSIC_ELLIPSE"])
    camera = ImageData(**FRAME), PSF("PIXEL", kernel_point_source=KERNEL)
    return model(*camera, lens([mass, "SHEAR"]), *galaxies, kwargs_numerics=numerics)


def lenstronomy(arguments):
    numerics = {"supersampling_factor": 1, "convolution_type": "fft_static"}
    model = _image_model((ImageModel, LensModel, LightModel), "EPL_NUMBA", numerics)
    return lambda: np.array([model.image(**each, point_source_add=False) for each in arguments])


def _adaptive(samples, mask):
    numerics = {"supersampling_factor": samples, "convolution_type": "fft_static"}
    numerics |= {"compute_mode": "adaptive", "supersampled_indexes": mask}
    return _image_model((ImageModel, LensModel, LightModel), "EPL_NUMBA", numerics)


def lenstronomy_adaptive(arguments, noise):
    """Ways to render with finer samples only where each scene needs them, and its converged images.

    Finding those pixels is not timed: in a fit it is done once.
    """
    everywhere = np.ones((SIZE, SIZE), bool)
    coarse, fine = (
        np.array([model.image(**x, point_source_add=False, unconvolved=True) for x in arguments])
        for model in (_adaptive(1, everywhere), _adaptive(9, everywhere))
    )

    def way(samples, sigmas):
        models = [_adaptive(samples, mask) for mask in np.abs(fine - coarse) > sigmas * noise]
        pairs = list(zip(models, arguments, strict=True))
        return lambda: np.array([model.image(**x, point_source_add=False) for model, x in pairs])

    ways = {
        f"{samples} x {samples} samples where one is off by {sigmas} sigma": way(samples, sigmas)
        for samples in (5, 9, 15, 25)
        for sigmas in (0.3, 1, 3)
    }
    return ways, way(61, 0.03)()


def jaxtronomy(arguments):
    """Single precision. Its EPL branches on the ellipticity, so vmap is not always the fastest."""
    import jax
    from jaxtronomy.ImSim.image_model import ImageModel
    from jaxtronomy.LensModel.lens_model import LensModel
    from jaxtronomy.LightModel.light_model import LightModel

    jax.config.update("jax_enable_x64", False)
    model = _image_model((ImageModel, LensModel, LightModel), "EPL", {"convolution_type": "fft"})
    stacked = jax.tree.map(lambda *values: jax.numpy.array(values, "float32"), *arguments)

    def one(each):
        return model.image(**each, point_source_add=False)

    ways = {
        "vmap": jax.jit(lambda batch: jax.lax.map(one, batch, batch_size=32)),
        "map": jax.jit(lambda batch: jax.lax.map(one, batch)),
    }
    return {name: lambda way=way: np.asarray(way(stacked)) for name, way in ways.items()}


def caustics(arguments):
    """Its bare functions, batched in single precision: its simulator class is slower."""
    from caustics.lenses.func import (
        reduced_deflection_angle_epl,
        reduced_deflection_angle_external_shear,
    )
    from caustics.light.func import brightness_sersic, k_lenstronomy

    def table(key, i):
        rows = [dict(each[key][i]) for each in arguments]
        for row in rows if "e1" in rows[0] else ():
            row["phi"], row["q"] = ellipticity2phi_q(row["e1"], row["e2"])
        return {k: torch.tensor([r[k] for r in rows]).float()[:, None, None] for k in rows[0]}

    tables = [table("kwargs_lens", 0), table("kwargs_lens", 1)]
    tables += [table("kwargs_source", 0), table("kwargs_lens_light", 0)]
    axis = (torch.arange(SIZE) - (SIZE - 1) / 2) * SCALE
    y, x = torch.meshgrid(axis, axis, indexing="ij")
    padded, inner = (128, 128), slice(len(KERNEL) // 2, len(KERNEL) // 2 + SIZE)
    psf = torch.fft.rfft2(torch.tensor(KERNEL).float(), padded) * SCALE**2

    def place(p):
        return p["center_x"], p["center_y"], p["q"], p["phi"]

    def sersic(p, x, y):
        shape = p["n_sersic"], p["R_sersic"] / p["q"].sqrt(), p["amp"]
        return brightness_sersic(*place(p), *shape, x, y, k_lenstronomy(p["n_sersic"]))

    def images(rows):
        mass, shear, host, light = ({k: v[rows] for k, v in each.items()} for each in tables)
        power_law = mass["theta_E"], mass["gamma"] - 1
        ax, ay = reduced_deflection_angle_epl(*place(mass), *power_law, x, y, 12, 1)
        external = (shear[key] for key in ("ra_0", "dec_0", "gamma1", "gamma2"))
        bx, by = reduced_deflection_angle_external_shear(*external, x, y)
        sky = sersic(host, x - ax - bx, y - ay - by) + sersic(light, x, y)
        return torch.fft.irfft2(torch.fft.rfft2(sky, padded) * psf, padded)[:, inner, inner]

    def batched(size):
        return lambda: torch.cat([images(slice(i, i + size)) for i in range(0, N, size)]).numpy()

    return {f"batches of {size}": batched(size) for size in (16, 64)}


def _error(images, exact):
    """The median over lenses of the worst pixel's error, in sigmas of the noise at two orbits."""
    noise = np.sqrt(Instrument().variance(exact, 2 * ORBIT))
    return float(np.median((np.abs(images[: len(exact)] - exact) / noise).max((1, 2))))


def run():
    lenses = draw_lenses(Prior(), N, seed=0).assign(mag_quasar=99.0)
    arguments = [lenstronomy_scene(lens) for _, lens in lenses.iterrows()]
    sky, grid = scenes(lenses, ("light", "host")), quadrature.Grid(SIZE, SCALE, 1, margin=0)
    psf = quadrature.transfer(KERNEL[None], grid)
    exact = np.array([render_with_lenstronomy(lens) for _, lens in lenses[:8].iterrows()])

    def ours():
        return render_scenes(sky, psf, np.zeros(N, int), grid)

    def serial(work):
        """lenstronomy has no threads. It is credited with perfect scaling to two cores."""
        with threadpool_limits(1):
            return seconds(work, 3) / 2

    coarse = lenstronomy(arguments)
    timers = {"lensh0": partial(seconds, ours), "lenstronomy": partial(serial, coarse)}
    differences, fastest = {"lenstronomy": _error(coarse(), ours())}, {}
    for name, ways in (("jaxtronomy", jaxtronomy(arguments)), ("caustics", caustics(arguments))):
        _, fastest[name] = min((seconds(work), way) for way, work in ways.items())
        timers[name] = partial(seconds, ways[fastest[name]], 3)
        differences[name] = _error(ways[fastest[name]](), ours())
    # The codes take turns, so that a change in the machine's speed reaches them all.
    rounds = pd.DataFrame([{name: timer() for name, timer in timers.items()} for _ in range(9)])
    times = rounds.median().to_dict()
    # lenstronomy is held only to its own converged images, and to a looser limit than we reach.
    noise = np.sqrt(Instrument().variance(exact, 2 * ORBIT))
    ways, converged = lenstronomy_adaptive(arguments[: len(exact)], noise)
    errors = {name: _error(way(), converged) for name, way in ways.items()}
    time, setting = min((serial(ways[name]), name) for name in ways if errors[name] < 1)
    integrated = {"lensh0": seconds(lambda: render(lenses)) / N, "lenstronomy": time / len(exact)}
    return {
        "one_sample": {
            "images_per_second": {name: N / time for name, time in times.items()},
            "ratio": {name: times[name] / times["lensh0"] for name in differences},
            "difference_from_ours_in_sigma": differences,
            "fastest_setting": fastest,
        },
        "integrated": {
            "images_per_second": {name: 1 / time for name, time in integrated.items()},
            "ratio": integrated["lenstronomy"] / integrated["lensh0"],
            "error_in_sigma": {
                "lensh0": _error(render(lenses[:8]), exact),
                "lenstronomy": errors[setting],
            },
            "fastest_setting": setting,
        },
    }
