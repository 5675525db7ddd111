import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import lensh0


@pytest.fixture(scope="session")
def network_run(tmp_path_factory):
    """One mock with a turned and mirrored WCS, analysed by the network into the folder `out`.

    Returns the catalogue's path, the lens's row of it, its WCS and its outcome.
    """
    folder = tmp_path_factory.mktemp("network_run")
    catalogue = lensh0.simulate(1, folder, seed=1, workers=1)
    row = pd.read_csv(catalogue).iloc[0].dropna()
    image, header = fits.getdata(folder / row["image"], header=True)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [150, -40], [51, 51]
    wcs.wcs.cdelt = [0.08 / 3600, 0.08 / 3600]
    wcs.wcs.pc = [[0.8, -0.6], [0.6, 0.8]]
    header.update(wcs.to_header())
    fits.writeto(folder / row["image"], image, header, overwrite=True)
    (outcome,) = lensh0.infer(catalogue, folder / "out", method="bnn", workers=1).outcomes
    return catalogue, row, wcs, outcome
