"""Import paths of earlier releases, and the modules that hold their names today.

A module here is imported only when one of its names is used.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

ALIASES: dict[str, tuple[str, ...]] = {
    "helpers.analysis": (
        "lensh0.analysis.batch",
        "lensh0.analysis.lens_results",
        "lensh0.analysis.by_fit",
        "lensh0.analysis.by_network",
    ),
    "helpers.bnn.mixture": ("helpers.mixture",),
    "helpers.cli": ("lensh0.cli",),
    "helpers.experiments": ("lensh0.study.experiments",),
    "helpers.forward": (),
    "helpers.forward.reference": ("lensh0.study.lenstronomy_fit",),
    "helpers.h0.fast": ("helpers.h0.importance",),
    "helpers.h0.mcmc": ("helpers.h0.paper_sampler",),
    "helpers.h0.population": ("lensh0.cosmology.population",),
    "helpers.observations": (),
    "helpers.observations.catalogue": ("lensh0.inputs.catalogue",),
    "helpers.observations.lens": ("lensh0.inputs.observation",),
    "helpers.observations.mocks": ("lensh0.mocks.observations",),
    "helpers.observations.outcome": ("lensh0.outputs.outcome",),
    "helpers.observations.results": ("lensh0.outputs.results",),
    "helpers.pipeline": ("lensh0.pipeline",),
    "helpers.production": ("lensh0.mocks.catalogues", "lensh0.network.train"),
    "helpers.records": ("lensh0.study.records",),
    "helpers.simulation.drizzle": ("lensh0.mocks.drizzle",),
    "helpers.simulation.reference": ("helpers.simulation.lenstronomy_images",),
    "helpers.study": ("lensh0.study.profiles", "lensh0.study.trials"),
    "helpers.workers": ("lensh0.analysis.workers",),
    "lensh0.batch": ("lensh0.analysis.batch",),
    "lensh0.by_fit": ("lensh0.analysis.by_fit",),
    "lensh0.lens_results": ("lensh0.analysis.lens_results",),
    "lensh0.model.mock_skies": ("lensh0.mocks.realistic",),
    "lensh0.outputs.mocks": ("lensh0.mocks.observations",),
    "lensh0.workers": ("lensh0.analysis.workers",),
}


class _Aliases(MetaPathFinder, Loader):
    """Makes each alias a module that looks its names up in today's modules."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in ALIASES:
            return None
        return ModuleSpec(name, self, origin=__file__, is_package=not ALIASES[name])

    def exec_module(self, module: ModuleType) -> None:
        def look_up(name: str) -> Any:
            homes = map(import_module, ALIASES[module.__name__])
            if name == "__all__":
                return [each for home in homes for each in vars(home) if each[0] != "_"]
            for home in () if name.startswith("__") else homes:
                if hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up

    def get_code(self, name: str) -> CodeType:
        """What `python -m NAME` runs."""
        run = f"import runpy; runpy.run_module({ALIASES[name][0]!r}, run_name='__main__')"
        return compile(run, name, "exec")


def install() -> None:
    """Serve the aliases, ahead of any file that an earlier installation left behind."""
    sys.meta_path.insert(0, _Aliases())
