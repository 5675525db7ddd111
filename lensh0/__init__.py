"""The Hubble constant from your own lensed quasars.

Each public name is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import Any

from helpers import __version__ as __version__

_PUBLIC = {
    "infer": "lensh0.pipeline.infer.infer",
    "combine": "lensh0.pipeline.combine.combine",
    "check": "lensh0.pipeline.infer.check",
    "measure_delays": "lensh0.delays.run.measure_delays",
    "observation": "lensh0.inputs.in_memory.observation",
    "discover": "lensh0.pipeline.lens_fit.discover",
    "fit_lens": "lensh0.pipeline.lens_fit.fit_lens",
    "simulate": "lensh0.mocks.catalogues.simulate_catalogue",
    "train": "lensh0.network.train.train",
    "load_network": "lensh0.network.loading.load_network",
    "Observation": "lensh0.inputs.observation.Observation",
    "Model": "lensh0.model.file.Model",
    "LensFit": "lensh0.pipeline.lens_fit.LensFit",
    "Results": "lensh0.outputs.results.Results",
    "TimeDelays": "lensh0.delays.delay_tables.TimeDelays",
    "Monitoring": "lensh0.mocks.light_curves.Monitoring",
    "Simulation": "helpers.simulation.datasets.Simulation",
    "Galaxies": "lensh0.mocks.galaxies.Galaxies",
    "Training": "helpers.bnn.config.Training",
    "TelescopeTraining": "lensh0.network.survey_config.TelescopeTraining",
    "Network": "helpers.bnn.network.Network",
    "Population": "lensh0.cosmology.population.Population",
    "InputError": "helpers.files.InputError",
    "LensFailure": "helpers.failure.LensFailure",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'lensh0' has no attribute {name!r}")
    module, _, attribute = _PUBLIC[name].rpartition(".")
    return getattr(import_module(module), attribute)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
