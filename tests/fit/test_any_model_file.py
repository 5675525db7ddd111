"""Any model file is either refused with its name, or is one that the fit can start from."""

import random
from collections import Counter

import numpy as np
import pytest
import yaml

from lensh0 import InputError, Model
from lensh0.fit.prepare.fitted_pixels import centred_imaging_of
from lensh0.fit.priors import BROAD
from lensh0.fit.select import rough, whole_model
from lensh0.fit.select.description import described
from lensh0.fit.select.listed import with_catalogue
from lensh0.fit.solve.optimise import optimise
from lensh0.mocks.deep import deep_mock
from lensh0.model.file_keys import PARAMETER_RANGES

PLACE = {"x": 1.6, "y": -1.2}
SIZES = [0, 1e-300, 1e-30, 1e-6, 1e-4, 0.01, 0.5, 2, 20, 100, 36000, 1e6, 1e15, 1e300]
JUNK = [None, True, "text", [1], {}, float("nan"), float("inf"), 10**400]
# Where an object goes, its kind, and the keys besides its parameters.
OBJECTS = [
    ("deflectors", "main", "power-law", []),
    ("deflectors", "G1", "sphere", ["z", "probability", "radius", "flux"]),
    ("deflectors", "G1", "ellipsoid", ["z", "radius", "flux"]),
    ("deflectors", "G1", "nfw", ["z"]),
    ("sources", "S2", "source", ["x", "y", "z", "radius", "flux"]),
    ("galaxies", "C1", "galaxy", ["x", "y", "band", "radius", "flux"]),
    ("stars", "P1", "star", ["x", "y", "band", "flux"]),
]
FORMS = ["start", "mean std", "low high", "mean std low", "mean std high", "mean std start"]


def extreme_number(rng, limits=()):
    if limits and rng.random() < 0.6:
        return rng.choice([*limits, rng.uniform(*limits)])
    return rng.choice(SIZES) * rng.choice([1, 1, 1, -1])


def extreme_parameter(rng, limits):
    if rng.random() < 0.3:
        return extreme_number(rng, limits)
    prior = {key: extreme_number(rng, limits) for key in rng.choice(FORMS).split()}
    if "std" in prior:
        prior["std"] = rng.choice(SIZES)
    if rng.random() < 0.2:
        prior["log"] = True
    return prior


def extreme_file(rng):
    """One object with one or two extreme values, and at times a spoilt byte."""
    section, name, kind, plain = rng.choice(OBJECTS)
    ranges = PARAMETER_RANGES.get(kind, {})
    keys = {} if name == "main" else dict(PLACE)
    if section == "deflectors":
        keys["kind"] = kind
    for key in rng.choices([*ranges, *plain], k=rng.choice([1, 2])):
        if rng.random() < 0.05:
            keys[key] = rng.choice(JUNK)
        elif key in ranges:
            keys[key] = extreme_parameter(rng, ranges[key])
        else:
            keys[key] = extreme_number(rng)
    text = bytearray(yaml.safe_dump({section: {name: keys}}).encode())
    if rng.random() < 0.1:
        text[rng.randrange(len(text))] = rng.choice(b"!&*[{:-<'\t\x00\xff")
    return bytes(text)


class Started(Exception):
    """The fit has set up every listed object, and could take a step."""


@pytest.fixture
def start(monkeypatch):
    """Run the fit of a model without any steps, up to where it would search the image."""
    seen = deep_mock(11, 0, [], pixel_scale=0.15)[0]
    imaging, cutout = centred_imaging_of(seen)

    def without_steps(lens, *_, **__):
        optimum = optimise(lens, steps=0)
        assert np.isfinite(np.r_[optimum.cost, optimum.step, np.diag(optimum.covariance)]).all()
        return optimum

    def stop(optimum, i, cutout, model):
        described(optimum.lens, (cutout,), model)  # the fit can write its own file
        raise Started

    monkeypatch.setattr(rough, "optimise", without_steps)
    monkeypatch.setattr(rough, "rough_fit", without_steps)
    monkeypatch.setattr(rough, "with_spikes", lambda optimum, i: optimum)
    monkeypatch.setattr(whole_model, "with_objects", stop)

    def run(model):
        with np.errstate(all="ignore"):
            whole_model.discover([imaging], [cutout], BROAD, True, with_catalogue(model, seen))

    return run


@pytest.mark.parametrize("n", [300, pytest.param(5000, marks=pytest.mark.long)])
def test_a_file_is_refused_by_name_or_starts_the_fit(tmp_path, start, n):
    path, outcomes = tmp_path / "lens.yaml", Counter()
    for seed in range(n):
        path.write_bytes(text := extreme_file(random.Random(seed)))
        try:
            start(Model.from_yaml(path))
        except InputError as error:
            assert "lens.yaml: " in str(error) or "companion G1" in str(error), text
            outcomes["refused"] += 1
        except Started:
            outcomes["started"] += 1
        except Exception as error:
            error.add_note(text.decode(errors="replace"))
            raise
    assert outcomes.total() == n and min(outcomes["refused"], outcomes["started"]) > n / 10
