"""Fits that the tests of several files share."""

from typing import NamedTuple

import pytest

import lensh0
from lensh0.inputs.observation import Observation
from lensh0.mocks.deep import deep_mock


class Fitted(NamedTuple):
    fit: lensh0.LensFit
    seen: Observation
    truth: dict


@pytest.fixture(scope="session")
def pair():
    """A deep quad with a second deflector, in 50 x 50 coarse pixels, with its alternatives."""
    seen, truth = deep_mock(11, 0, ["pair"], pixel_scale=0.1)
    return Fitted(lensh0.fit_lens(seen), seen, truth)
