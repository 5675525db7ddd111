"""Dispersions against closed forms, lenstronomy and published values; and distances."""

import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import wCDM
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

from lensh0.cosmology.apertures import response
from lensh0.cosmology.cosmic_distances import Geometry
from lensh0.cosmology.jeans import RADII, Tracer, cored_speeds, jeans_weights, power_law_speeds
from lensh0.cosmology.predicted_dispersions import ANISOTROPIES, from_published
from lensh0.inputs.kinematics import Aperture
from lensh0.inputs.tables.published import read_chain_table
from lensh0.study.galkin import APERTURES, galkin_j

ARCSEC = np.pi / 648_000
LONG = pytest.mark.long


def our_j(aperture, kind, value, tracer=None, theta_E=1.2, gamma=2.1):
    weights = jeans_weights(tracer or Tracer.hernquist(0.9), (aperture,), kind, np.array([value]))
    return float(weights[0, 0] @ power_law_speeds(theta_E, gamma)[0])


@pytest.mark.parametrize("aperture", APERTURES)
@pytest.mark.parametrize("slope, beta", [(2.0, 0.0), (2.4, 0.0), (2.4, 0.3), (2.2, -0.5)])
def test_the_isothermal_sphere_has_its_closed_form(aperture, slope, beta):
    """A tracer r^-slope has sigma_r^2 = v^2 / (slope - 2 beta) everywhere."""
    expected = 1.2 * ARCSEC / (2 * np.pi) * (1 - beta * (slope - 1) / slope) / (slope - 2 * beta)
    found = our_j(aperture, "constant", beta, Tracer(RADII**-slope, 1), gamma=2)
    assert found**0.5 == pytest.approx(expected**0.5, rel=1e-3)


@pytest.mark.parametrize(
    "aperture",
    [APERTURES[0], *(pytest.param(other, marks=LONG) for other in APERTURES[1:])],
)
@pytest.mark.parametrize(
    "kind, value", [pytest.param("constant", 0.3, marks=LONG), ("radius", 0.7)]
)
def test_dispersions_agree_with_galkin(aperture, kind, value):
    peer = galkin_j(aperture, kind, value, 0.9, 1.2, 2.1)
    assert our_j(aperture, kind, value) ** 0.5 == pytest.approx(peer**0.5, rel=5e-3)


def test_published_predictions(reference):
    """They are averages of 100 random lens models, and so have a tenth of the models' scatter."""
    folder = reference / "kinematics"
    tables = (read_chain_table(folder / f"{name}.csv") for name in ("with_slacs", "rung3"))
    lenses, found = {x.name: x for table in tables for x in table}, []
    for name, rows in pd.read_csv(folder / "predictions.csv").groupby("name"):
        x = lenses[name]
        own = from_published(x.dispersions, (0.5, 2), x.theta_E, x.gamma, x.r_eff)
        moments = np.array([own.mean[1] ** 2, (own.errors[1] ** 2).sum(1)])
        for row in rows.itertuples():
            at = (0, np.log(ANISOTROPIES["radius"]))
            square, variance = (np.interp(*at, each[:, row.aperture - 1]) for each in moments)
            found.append(
                (((square + variance) / row.J) ** 0.5 - 1, (variance / square / 100) ** 0.5)
            )
    offsets, noise = np.array(found).T
    assert len(offsets) == 56 and abs(offsets.mean()) < 0.002
    assert (np.abs(offsets) < np.maximum(0.01, 3.5 * noise)).all()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from(["box", "annulus", "frame"]),
    st.floats(0.1, 2),
    st.floats(0.2, 2),
    st.floats(0.1, 2),
    st.sampled_from([None, 2.5, 4.0]),
)
def test_seeing_keeps_an_apertures_area(shape, first, more, seeing, beta):
    second = first + more
    area = {"box": first * second, "frame": second**2 - first**2}
    caught = response(Aperture(shape, first, second, seeing, beta), RADII)
    total = np.trapezoid(2 * np.pi * RADII**2 * caught, np.log(RADII))
    assert total == pytest.approx(area.get(shape, np.pi * (second**2 - first**2)), rel=5e-3)


@pytest.mark.parametrize("index", [0.7, 1, 2.5, 4, 6])
def test_a_sersic_tracer_projects_to_its_profile(index):
    tracer, radii = Tracer.sersic(np.array([[0.8, index, 1]])), np.array([0.1, 0.4, 0.8, 1.6])

    def density(z, radius):
        return np.exp(np.interp(np.log(np.hypot(z, radius)), np.log(RADII), np.log(tracer.density)))

    depths = np.r_[0, RADII]
    seen = np.array([integrate.trapezoid(density(depths, radius), depths) for radius in radii])
    ratios = seen / np.exp(-(1.9992 * index - 0.3271) * (radii / 0.8) ** (1 / index))
    assert ratios / ratios.mean() == pytest.approx(1, abs=0.02)
    assert tracer.r_eff == pytest.approx(0.8, rel=0.03)


def test_cored_spheres_of_all_sizes_sum_to_an_isothermal_one():
    cores = np.geomspace(1e-6, 1e5, 120)[None]
    speeds = cored_speeds(1.2 * cores**2 * np.log(cores[0, 1] / cores[0, 0]), cores)
    near = (RADII > 0.01) & (RADII < 10)
    assert speeds[0, near] == pytest.approx(power_law_speeds(1.2, 2)[0, near], rel=1e-3)


@pytest.mark.parametrize("omega_m, w, omega_k", [(0.3, -1, 0), (0.2, -1.6, 0.3), (0.5, -0.5, -0.4)])
def test_distances_agree_with_astropy(omega_m, w, omega_k):
    z_lens, z_source = np.array([0.05, 0.5, 1.4]), np.array([0.3, 2.0, 7.0])
    peer = wCDM(1, omega_m, 1 - omega_m - omega_k, w0=w)
    lens, source = (peer.angular_diameter_distance(z).value for z in (z_lens, z_source))
    between = peer.angular_diameter_distance(z_lens, z_source).value
    unit, ratio = Geometry(z_lens, z_source).distances(omega_m, w, omega_k)
    assert unit[0] == pytest.approx((1 + z_lens) * lens * source / between, rel=1e-6)
    assert ratio[0] == pytest.approx(source / between, rel=1e-6)
