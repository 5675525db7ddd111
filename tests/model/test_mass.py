"""Every mass part, alone and in several planes, against lenstronomy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given
from hypothesis import strategies as st
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LensModel.MultiPlane.multi_plane import MultiPlane

from helpers.lensing import model as paper
from helpers.lensing.distances import DAYS_PER_MPC_ARCSEC2, time_delay_distance
from lensh0.model.deflectors import (
    ALONG_X,
    ALONG_Y,
    CENTRE,
    POWER_LAW,
    SHEAR,
    SOURCE,
    Deflector,
    Deflectors,
)
from lensh0.model.mass import Halo, Multipole, PowerLaw, Shear, Sphere
from lensh0.model.parameters import Parameter, Parameters

PARTS = [PowerLaw(POWER_LAW), Shear(SHEAR), Multipole("m3", 3), Multipole("m4", 4), Sphere("m1")]
PARTS += [Halo("group")]
RAYS = np.array([[1.2 + 0.3j, -0.7 + 0.9j, 0.1 - 1.1j, -0.9 - 0.6j, 2.0 - 2.0j]])
PLANES = {"one": (None, None), "behind": (0.8, 1.1), "both sides": (0.25, 0.9)}


def parameters(seed=0):
    rng, p = np.random.default_rng(seed), Parameters()
    for block, values in {
        CENTRE: {"x": 0.03, "y": -0.05},
        SOURCE: {"x": -0.45, "y": 0.05},
        POWER_LAW: {"theta_E": 1.1, "gamma": 2.1, "e1": 0.15, "e2": -0.1},
        SHEAR: {"gamma1": 0.05, "gamma2": 0.03},
        "m3": {"a": 0.01, "b": -0.02},
        "m4": {"a": -0.02, "b": 0.01},
        "G1": {"x": -3.0, "y": 1.5},
        "m1": {"theta_E": 0.5},
        "G2": {"x": 0.7, "y": 1.9},
        "m2": {"theta_E": 0.15, "gamma": 1.95, "e1": 0.1, "e2": 0.2},
        "G3": {"x": 6.0, "y": 3.0},
        "group": {"kappa_s": 0.03, "r_s": 2.0},
    }.items():
        p = p.add(
            block, **{k: Parameter(v * rng.uniform(0.85, 1.15), 1) for k, v in values.items()}
        )
    return p


def system(planes):
    first, second = PLANES[planes]
    members = Deflector("G1", (Sphere("m1"),), first), Deflector("G2", (PowerLaw("m2"),), second)
    members += (Deflector("G3", (Halo("group"),), first),)
    return Deflectors((Deflector(CENTRE, tuple(PARTS[:4])), *members), 0.5, 2.0)


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.block)
@given(seed=st.integers(0, 1000))
def test_a_part_is_lenstronomys(part, seed):
    values = parameters(seed)[part.block]
    name, kwargs = part.lenstronomy(values, 0j)
    peer, ours, (z,) = LensModel([name]), part.fields(RAYS, values[None]), RAYS
    x, y = peer.alpha(z.real, z.imag, [kwargs])
    xx, xy, _, yy = peer.hessian(z.real, z.imag, [kwargs])
    assert np.abs(ours.deflection - (x + 1j * y)).max() < 1e-6
    assert np.abs(ours.potential - peer.potential(z.real, z.imag, [kwargs])).max() < 1e-6
    assert np.abs(ours.kappa - (xx + yy) / 2).max() < 1e-6
    assert np.abs(ours.shear - ((xx - yy) / 2 + 1j * xy)).max() < 1e-6
    single = part.deflection(RAYS.astype(np.complex64), values[None].astype(np.float32))
    assert np.abs(single - ours.deflection).max() < 1e-4


def test_the_power_law_is_the_papers():
    p, mass = parameters(), Deflectors((Deflector(CENTRE, tuple(PARTS[:2])),))
    theta_E, gamma, e1, e2 = p[POWER_LAW]
    model = np.array([*p[CENTRE], 0.3, *p[SHEAR], e1, e2, *p[SOURCE], theta_E, gamma])
    miss, fermat, *_ = paper.trace_points(model, np.c_[RAYS[0].real, RAYS[0].imag])
    rays = mass.near_images(p, RAYS)
    assert np.abs(rays.miss - miss).max() < 1e-7 and np.abs(rays.fermat - fermat).max() < 1e-7


@pytest.mark.parametrize("planes", PLANES)
def test_the_exported_model_gives_our_rays_and_delays_in_lenstronomy(planes):
    p, mass, origin = parameters(), system(planes), 0.3 - 0.2j
    export = mass.lenstronomy(p, origin)
    kwargs, source = export.pop("kwargs_lens"), export.pop("source_x") + 1j * export.pop("source_y")
    peer = LensModel(**{"z_lens": 0.5, "z_source": 2.0, **export}, cosmo=FlatLambdaCDM(70, 0.3))
    z = RAYS[0] + origin
    x, y = peer.ray_shooting(z.real, z.imag, kwargs)
    assert np.abs(mass.trace(p, RAYS).miss - (x + 1j * y - source)).max() < 1e-6
    starts = np.outer([0.4, 0.7, 1.1, 1.6], np.exp(1j * np.arange(12) / 2)).ravel()
    found = [mass.images(p, start[None]) for start in starts]
    z, fermat = np.array([(z.item(), f.item()) for z, f in found if np.isfinite(f)]).T
    times = peer.arrival_time((z + origin).real, (z + origin).imag, kwargs)
    ours = DAYS_PER_MPC_ARCSEC2 * time_delay_distance(0.5, 2.0) * (fermat - fermat[0]).real
    assert np.ptp(ours) > 5
    assert np.abs(ours - (times - times[0])).max() < 1e-6 * np.ptp(ours)


@pytest.mark.parametrize("planes", PLANES)
def test_derivatives_match_finite_differences(planes):
    p, mass, h = parameters(), system(planes), 1e-6
    derivatives = mass.near_images(p, RAYS).derivatives
    assert len(derivatives) == len(p.values) + 2
    for row, derivative in derivatives.items():
        move, step = (
            {ALONG_X: h, ALONG_Y: 1j * h}.get(row, 0),
            h * (np.arange(len(p.values)) == row),
        )
        up, down = (mass.trace(p.at(p.values + s * step), RAYS + s * move).miss for s in (1, -1))
        assert np.abs(derivative - (up - down) / (2 * h)).max() < 1e-5, row


@pytest.mark.parametrize("planes", PLANES)
@pytest.mark.parametrize("z_source", [1.0, 3.5])  # the first lies in front of one companion
def test_rays_to_a_further_source_are_lenstronomys(planes, z_source):
    mass = replace(system(planes), sources=("S2",))
    own = {"x": 0.2, "y": -0.1, "ratio": mass.ratio_at(z_source)}
    p = parameters().add("S2 source", **{key: Parameter(x, 1) for key, x in own.items()})
    export, mass = mass.lenstronomy(p), mass.towards("S2")
    source, names = export["sources"]["S2"], export["lens_model_list"]
    assert source["z"] == pytest.approx(z_source)
    planes = export.get("lens_redshift_list", [0.5] * len(names))
    peer = MultiPlane(4.0, names, planes, FlatLambdaCDM(70, 0.3), z_source_convention=2.0)
    (z,), start = RAYS, np.zeros(RAYS.size)
    x, y, *_ = peer.ray_shooting_partial_comoving(
        start, start, z.real, z.imag, 0, z_source, export["kwargs_lens"]
    )
    landed = (x + 1j * y) / FlatLambdaCDM(70, 0.3).comoving_distance(z_source).value
    rays = mass.near_images(p, RAYS)
    assert np.abs(rays.miss - (landed - source["source_x"] - 1j * source["source_y"])).max() < 1e-5
    gradient = np.exp(1j * np.arange(RAYS.size))
    for row, derivative in mass.pull_back(p, z, gradient)[0].items():
        step = 1e-6 * (np.arange(len(p.values)) == row)
        up, down = (mass.trace(p.at(p.values + s * step), RAYS).miss[0] for s in (1, -1))
        assert np.abs(rays.derivatives[row] - (up - down) / 2e-6).max() < 1e-5, row
        assert np.abs(derivative - (gradient.conj() * (up - down)).real / 2e-6).max() < 1e-5, row


def test_a_companion_behind_the_lens_is_where_it_is_seen():
    p, mass = parameters(), system("behind")
    around = p.point("G1") + 1e-4 * np.array([[1, -1]])
    assert abs(np.diff(mass.trace(p, around).miss).item()) > p["m1"][0]  # the singular centre


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.block)
def test_in_single_precision_each_model_of_a_batch_has_its_own_deflection(part):
    values, rays = np.array([parameters(seed)[part.block] for seed in range(3)]), RAYS.repeat(3, 0)
    single = part.deflection(rays.astype(np.complex64), values.astype(np.float32))
    assert single == pytest.approx(part.fields(rays, values).deflection, abs=2e-4)
