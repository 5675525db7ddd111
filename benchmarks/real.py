"""A real band beside lenstronomy's likelihood, and an image with ten times the pixels."""

import os
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
from lenstronomy.Data.imaging_data import ImageData
from lenstronomy.Data.psf import PSF
from lenstronomy.ImSim.image_linear_solve import ImageLinearFit
from lenstronomy.LensModel.lens_model import LensModel
from lenstronomy.LightModel.light_model import LightModel
from lenstronomy.PointSource.point_source import PointSource
from lenstronomy.Util.simulation_util import data_configure_simple
from threadpoolctl import threadpool_limits

from benchmarks.timing import seconds
from lensh0.analysis.batch import Analysis, analyse
from lensh0.inputs.catalogue import read_catalogue
from lensh0.inputs.images.cutouts import resample
from lensh0.inputs.observation import load
from lensh0.mocks.realistic import mock_sky

BAND = "HE0435_F115W"  # the slowest of real/bands.csv
SHAPELETS = 10  # the order of the host's basis, as in published analyses


def _fit(lens):
    start = perf_counter()
    (outcome,) = analyse([lens], Analysis(method="fit"), workers=1)
    # Linux's own count. getrusage would include the peak of the process that started this one.
    memory = (
        int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9
    )
    return outcome, {"seconds": perf_counter() - start, "memory_gb": memory}


def _in_a_new_process(lens):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_fit, lens).result()


@threadpool_limits.wrap(1)
def _likelihood_seconds(lens, export):
    """Our mass model, two Sersic profiles of lens light, and a host of a Sersic and shapelets."""
    noise = np.where(np.isfinite(lens.noise), lens.noise, 1e9)
    frame = data_configure_simple(len(lens.image), lens.pixel_scale, 1.0, 1.0)
    keys = {"lens_model_list", "multi_plane", "lens_redshift_list", "z_source"} & export.keys()
    peer = ImageLinearFit(
        ImageData(**frame | {"image_data": lens.image}, noise_map=noise),
        PSF("PIXEL", kernel_point_source=lens.psf),
        LensModel(**{key: export[key] for key in keys}),
        LightModel(["SERSIC_ELLIPSE", "SHAPELETS"]),
        LightModel(["SERSIC_ELLIPSE"] * 2),
        PointSource(["UNLENSED"]),
    )
    shape = {"amp": 1, "n_sersic": 2, "e1": 0.05, "e2": 0, "center_x": 0, "center_y": 0}
    source = {"center_x": export["source_x"], "center_y": export["source_y"]}
    host = [
        shape | source | {"R_sersic": 0.3},
        source | {"amp": 1, "n_max": SHAPELETS, "beta": 0.1},
    ]
    light = [shape | {"R_sersic": radius} for radius in (0.3, 1.5)]
    x, y = lens.positions.T
    quasars = [{"ra_image": x, "dec_image": y, "point_amp": np.ones(len(x))}]
    scene = export["kwargs_lens"], host, light, quasars
    return seconds(lambda: peer.likelihood_data_given_model(*scene), 11)


def band():
    folder = os.environ.get("LENSH0_REFERENCE_DATA")
    if not folder:
        return {}
    lens = next(load(x) for x in read_catalogue(Path(folder) / "real/bands.csv") if x.name == BAND)
    outcome, numbers = _in_a_new_process(lens)
    call = _likelihood_seconds(lens, outcome.export)
    return numbers | {
        "lenstronomy_call_seconds": call,
        "ratio": 200_000 * call / numbers["seconds"],
    }


def pixels():
    lens = mock_sky(0, 0)[0]
    side = round(len(lens.image) * 10**0.5)
    fine = resample(lens, lens.pixel_scale * len(lens.image) / side, side)
    return {each.image.size: _in_a_new_process(each)[1] for each in (lens, fine)}
