import numpy as np
import pytest

from lensh0.delays.measure import measure_lens
from lensh0.inputs.light_curves import LightCurves
from lensh0.mocks.light_curves import draw_microlensing, draw_quasar


def monitor(arrival, seed, noise=0.01, rms=0.2, years=3, season=220, labels="ABCD", **options):
    """Magnitudes of a quasar of the Matérn-like kind, every three days, with microlensing."""
    rng = np.random.default_rng(seed)
    time = np.arange(0, 365 * years, 3.0)
    time = 59_000 + time[time % 365 < season]
    time += rng.uniform(-0.1, 0.1, len(time)) + rng.integers(0, 3, len(time))
    emitted = time - np.array(arrival, float)[:, None]
    values = draw_quasar(emitted, lambda w: (1 + (150 * w) ** 2) ** -1.3, rms, rng)
    values += [options.get("microlensing", 0.05) * draw_microlensing(time, rng) for _ in arrival]
    values += noise * rng.normal(size=values.shape)
    values += options.get("shared", 0) * rng.normal(size=len(time))
    image = np.repeat(list(labels[: len(arrival)]), len(time))
    return LightCurves(
        np.tile(time, len(arrival)), image, 19 + values.ravel(), np.full(values.size, noise)
    )


@pytest.fixture(scope="session", name="monitor")
def monitor_fixture():
    return monitor


@pytest.fixture(scope="session")
def measure():
    return lambda curves, **options: measure_lens("a", curves, np.random.default_rng(0), **options)


@pytest.fixture(scope="session")
def quad(measure):
    """A, B and C arrive at 0, 12 and −25 days. D is another quasar's curve."""
    lens, other = monitor([0, 12, -25], 1), monitor([0], 2, labels="D")
    names = ("time", "image", "value", "error")
    return measure(LightCurves(*(np.append(getattr(lens, x), getattr(other, x)) for x in names)))
