"""Stars in a halo, against lenstronomy and closed forms."""

import numpy as np
import pytest
from lenstronomy.LensModel.lens_model import LensModel
from scipy import special

from lensh0.model.composite import Composite

PART = Composite("mass", ((0.3, 3.0, 0.1, -0.05, 1.0), (1.2, 1.2, -0.08, 0.12, 2.0)))
VALUES = np.array([[1.1, 1.95, 0.07, 0.1, np.log(7.0)]])
Z = (np.random.default_rng(0).normal(0, 1, (1, 30, 2)) @ [1, 1j]).astype(complex)


def test_the_export_is_the_same_mass_in_lenstronomy():
    names, arguments = zip(*PART.lenstronomy_list(VALUES[0], 0j), strict=True)
    peer, ours, at = (
        LensModel(list(names)),
        PART.fields(Z, VALUES),
        (Z[0].real, Z[0].imag, arguments),
    )
    assert np.dot([1, 1j], peer.alpha(*at)) == pytest.approx(ours.deflection[0], abs=1e-6)
    assert PART.deflection(Z, VALUES) == pytest.approx(ours.deflection)
    assert peer.potential(*at) == pytest.approx(ours.potential[0], abs=1e-6)
    assert peer.kappa(*at) == pytest.approx(ours.kappa[0], abs=1e-6)
    assert np.dot([1, 1j], peer.gamma(*at)) == pytest.approx(ours.shear[0], abs=1e-6)


def test_derivatives_match_finite_differences():
    for nudge, analytic in zip(1e-4 * np.eye(5), PART.fields(Z, VALUES).derivatives, strict=True):
        up, down = (PART.deflection(Z, VALUES + sign * nudge) for sign in (1, -1))
        assert analytic == pytest.approx((up - down) / 2e-4, abs=1e-4)


@pytest.mark.parametrize("index", [1.0, 2.5, 4.0])
def test_a_round_one_is_a_sersic_and_an_nfw_profile(index):
    part, values = Composite("mass", ((0.8, index, 0, 0, 1),)), VALUES * [1, 1, 0, 0, 1]
    (stars, halo), radii = part.masses(values).ravel(), np.geomspace(0.1, 3, 12)
    b = 1.9992 * index - 0.3271
    k_eff = stars * b ** (2 * index) * np.exp(-b) / (np.pi * 0.64 * special.gamma(2 * index + 1))
    sersic = {"k_eff": k_eff, "R_sersic": 0.8, "n_sersic": index}
    nfw = {"Rs": 7.0, "alpha_Rs": 4 * halo * 7 * (1 + np.log(0.5))}
    expected = LensModel(["SERSIC", "NFW"]).alpha(radii, 0 * radii, [sersic, nfw])[0]
    assert part.deflection(radii[None] + 0j, values)[0].real == pytest.approx(expected, abs=2e-3)
    ring = part.fields(np.array([[1.1 + 0j]]), values)
    assert (ring.deflection.item(), ring.kappa.item()) == pytest.approx((1.1, (3 - 1.95) / 2))
