import numpy as np
import pytest

from helpers.lensing.model import PARAMETERS
from helpers.simulation.datasets import simulate
from helpers.simulation.psf import f160w
from helpers.simulation.render import render, scenes
from lensh0.model.image import ImageModel, Pixels


@pytest.fixture(scope="module")
def scene():
    """An image model, the true parameters of a lens with a bright host, and its table."""
    lenses = simulate(1, seed=4).lenses.assign(mag_source=21.0)
    sky, k = scenes(lenses), lenses["n_images"][0]
    model = ImageModel(Pixels(np.zeros((64, 64)), np.ones((64, 64)), f160w()), k)
    host, light, quasars = sky.host[0], sky.light[0], sky.quasars[0, :k]
    x = np.r_[
        lenses.loc[0, list(PARAMETERS)], host[1:4], np.log(host[4]), light[:4], np.log(light[4]),
        0, quasars[:, 2], quasars[:, :2].ravel(), np.zeros(model.size - model.n_rigid),
    ]  # fmt: skip
    return model, x.astype(float), lenses


def test_the_rigid_model_is_the_simulators_image(scene):
    model, x, lenses = scene
    assert model.render(x).total == pytest.approx(render(lenses).ravel(), rel=2e-3)


def test_the_jacobian_matches_finite_differences(scene):
    model, x, _ = scene
    x = (
        x
        + np.r_[
            np.zeros(model.n_rigid),
            np.random.default_rng(0).normal(0, 0.03, model.size - model.n_rigid),
        ]
    )
    jacobian = model.render(x, model.flexible, jacobian=True, depth=5).jacobian
    assert len(jacobian) == model.size
    for i in [*range(model.n_rigid), *range(model.n_rigid, model.size, 7)]:
        step = np.eye(model.size)[i] * (1e-3 if i < model.n_rigid else 0.05)
        up, down = (
            model.render(x + sign * step, model.flexible, depth=5).total for sign in (1, -1)
        )
        difference = (up - down) / (2 * step[i])
        assert (
            np.linalg.norm(jacobian[i] - difference) < 0.03 * np.linalg.norm(difference) + 0.01
        ), i
