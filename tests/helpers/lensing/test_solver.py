import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver
from scipy.optimize import brentq, minimize_scalar
from scipy.spatial.distance import pdist

from helpers.h0.paper_sampler import lenstronomy_images
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from helpers.lensing.model import PARAMETERS, lenstronomy_kwargs, trace_points
from helpers.lensing.solver import fermat_differences, match, solve
from helpers.simulation.prior import Prior, draw_lenses

LENS = LensModel(["EPL", "SHEAR"])
TYPICAL = dict(
    zip(PARAMETERS, [0.02, -0.03, 0.3, 0.02, -0.01, 0.1, 0.15, 0.05, 0.03, 1.1, 2.05], strict=True)
)


def model(**changes):
    return np.array(list((TYPICAL | changes).values()))


def images_of(vector):
    images = solve(vector)
    return images.positions[0, : images.number[0]], images.fermat[0, : images.number[0]]


def assert_true_images(vector):
    """lenstronomy traces every image to the source, and the images are distinct and complete."""
    points, fermat = images_of(vector)
    kwargs = lenstronomy_kwargs(vector)
    source = kwargs["source_x"], kwargs["source_y"]
    landed = np.transpose(LENS.ray_shooting(*points.T, kwargs["kwargs_lens"]))
    assert np.abs(landed - source).max() < 1e-8
    assert fermat == pytest.approx(
        LENS.fermat_potential(*points.T, kwargs["kwargs_lens"], *source), abs=1e-8
    )
    assert len(points) == 1 or pdist(points).min() > 1e-6
    parities = np.sign(LENS.magnification(*points.T, kwargs["kwargs_lens"]))
    assert parities.sum() == 0 or len(points) == 1
    return points


@pytest.mark.parametrize("n", [1000, pytest.param(10_000, marks=pytest.mark.long)])
def test_agrees_with_lenstronomy_on_prior_draws(n):
    models = draw_lenses(Prior(), n, seed=1)[list(PARAMETERS)].to_numpy()
    ours, different = solve(models), 0
    for i, vector in enumerate(models):
        k, (points, fermat) = ours.number[i], lenstronomy_images(vector)
        assert pdist(ours.positions[i, :k]).min() > 1e-6
        if len(points) == k:
            order = match(points[None], ours.positions[i, :k])[0]
            errors = points[order] - ours.positions[i, :k], fermat[order] - ours.fermat[i, :k]
            if max(np.abs(error).max() for error in errors) < 1e-6:
                continue
        different += 1
        # Each difference is lenstronomy's solver's: its own ray tracing confirms our images.
        assert len(assert_true_images(vector)) >= len(np.unique(points.round(4), axis=0))
    print(f"{different} of {n:,} differ")
    assert different <= n / 1000


@pytest.mark.parametrize(
    "changes",
    [
        {"e1": 0, "e2": 0},
        {"e1": 0, "e2": 0, "gamma1": 0, "gamma2": 0},
        {"source_x": 0, "source_y": 0},
        {"source_y": 0, "e2": 0, "gamma2": 0},
        {"theta_E": 0.2, "source_x": 0.01, "source_y": 0.005},
        {"gamma": 1.6},
        {"gamma": 2.4},
        {"gamma1": 0.2, "gamma2": -0.15},
    ],
    ids=str,
)
def test_hard_cases_match_lenstronomys_grid_search(changes):
    vector = model(**changes)
    points, kwargs = assert_true_images(vector), lenstronomy_kwargs(vector)
    size = vector[PARAMETERS.index("theta_E")]
    x, y = LensEquationSolver(LENS).image_position_lenstronomy(
        kwargs["source_x"], kwargs["source_y"], kwargs["kwargs_lens"],
        min_distance=size / 40, search_window=4 * size,
    )  # fmt: skip
    outer = np.column_stack([x, y])[np.hypot(x - vector[0], y - vector[1]) > 0.15 * size]
    assert len(points) == len(outer)
    assert np.abs(outer[match(outer[None], points)[0]] - points).max() < 1e-6


def caustic(angle):
    """The point of the tangential caustic whose critical point lies at an angle, by lenstronomy."""
    lens, ray = lenstronomy_kwargs(model(center_x=0, center_y=0))["kwargs_lens"], np.exp(1j * angle)
    r = brentq(
        lambda r: 1 / LENS.magnification(r * ray.real, r * ray.imag, lens), 0.5, 2, xtol=1e-12
    )
    return complex(*LENS.ray_shooting(r * ray.real, r * ray.imag, lens))


@pytest.mark.parametrize("kind", ["fold", "cusp"])
@pytest.mark.parametrize(("offset", "number"), [(-1e-4, 4), (1e-4, 2)])
def test_a_source_a_hair_from_the_caustic(kind, offset, number):
    cusp = minimize_scalar(lambda a: -abs(caustic(a)), bounds=(0, 1), options={"xatol": 1e-8}).x
    point = caustic(cusp if kind == "cusp" else cusp + 0.7)
    axis = point - (caustic(cusp - 0.02) + caustic(cusp + 0.02)) / 2 if kind == "cusp" else point
    source = point + offset * axis / abs(axis)
    assert len(assert_true_images(model(source_x=source.real, source_y=source.imag))) == number


@given(st.floats(0, 2 * np.pi), st.floats(0.5, 2), st.integers(0, 10_000))
def test_images_turn_and_scale_with_the_lens(angle, scale, seed):
    lens = draw_lenses(Prior(), 1, seed).iloc[0][list(PARAMETERS)]
    turned = lens.copy()
    turned["theta_E"] *= scale
    for x, y, factor in (
        ("center_x", "center_y", scale * np.exp(1j * angle)),
        ("source_x", "source_y", scale * np.exp(1j * angle)),
        ("e1", "e2", np.exp(2j * angle)),
        ("gamma1", "gamma2", np.exp(2j * angle)),
    ):
        z = complex(lens[x], lens[y]) * factor
        turned[x], turned[y] = z.real, z.imag
    (points, fermat), (moved, scaled) = images_of(lens.to_numpy()), images_of(turned.to_numpy())
    assert moved @ [1, 1j] == pytest.approx(points @ [1, 1j] * scale * np.exp(1j * angle), abs=1e-7)
    assert scaled == pytest.approx(fermat * scale**2, abs=1e-8)


def test_unphysical_models_have_no_images():
    assert not solve(np.array([model(theta_E=-1), model(gamma=np.nan), model(e1=1.2)])).number.any()


def test_the_fifty_public_models(reference):
    truth = pd.concat(
        [pd.read_csv(reference / name / "truth.csv") for name in ("tdlmc", "drizzled")]
    )
    assert len(truth) == 50
    for lens in truth.to_dict("records"):
        points = np.array([[lens[f"x_{k}"], lens[f"y_{k}"]] for k in "ABCD"])
        points = points[np.isfinite(points[:, 0])]
        mass = {name: lens[name] for name in ("theta_E", "gamma", "e1", "e2", "gamma1", "gamma2")}
        mass |= {"center_x": 0, "center_y": 0}
        landed = trace_points(model(**mass, source_x=0, source_y=0), points)[0]
        kwargs = lenstronomy_kwargs(model(**mass))["kwargs_lens"]
        assert landed == pytest.approx([1, 1j] @ np.array(LENS.ray_shooting(*points.T, kwargs)))
        assert landed.std() < 1.5e-3
        vector = model(**mass, source_x=landed.mean().real, source_y=landed.mean().imag)
        images = solve(vector)
        assert images.number[0] == len(points)
        order = match(images.positions[:, : len(points)], points)[0]
        # Rounding in the source plane is magnified in the image plane.
        allowed = 1e-3 * (1 + np.abs(images.magnification[0, order]))
        assert (np.hypot(*(images.positions[0, order] - points).T) < allowed).all()
        delays = DAYS_PER_MPC_ARCSEC2 * lens["ddt"] * fermat_differences(vector, points)[0]
        given = np.array([lens[f"dt_{k}"] for k in "BCD"[: len(points) - 1]])
        assert np.abs(delays - given).max() < 0.01 * np.abs(given).max() + 0.1
        ddt = time_delay_distance(lens["z_lens"], lens["z_source"], lens["h0"], 0.27)
        assert ddt == pytest.approx(lens["ddt"], rel=1e-3 / lens["z_lens"])  # rounded redshifts
