"""Run a notebook through papermill for `make`, and say in plain words what is running.

`python notebooks/run.py NOTEBOOK OUT [NAME=VALUE ...]`. The executed copy gets its name only once
it is complete, so a run that was killed or that failed does not count as done.
"""

import json
import os
import sys
from pathlib import Path
from time import perf_counter

import yaml

# jsonschema builds this optional parser on import, which takes two seconds. No notebook needs it.
sys.modules["rfc3987_syntax"] = None
import papermill  # noqa: E402


def title(notebook: Path, parameters: dict) -> str:
    """The notebook's heading, or the description of the experiment that it runs."""
    if notebook.stem == "experiment":
        file = Path(parameters["experiment"])
        return f"Experiment {file.stem}: {yaml.safe_load(file.read_bytes())['description']}"
    return (
        json.loads(notebook.read_bytes())["cells"][0]["source"][0]
        .strip("# \n")
        .replace("$H_0$", "H0")
    )


def run(notebook: Path, out: Path, parameters: dict) -> None:
    """Execute it. On an error, print that and exit."""
    name, start = title(notebook, parameters), perf_counter()
    unfinished = out.with_suffix(".unfinished.ipynb")
    print(f"Running   {name}", flush=True)
    out.parent.mkdir(parents=True, exist_ok=True)
    try:
        papermill.execute_notebook(
            notebook,
            unfinished,
            parameters,
            progress_bar=False,
            request_save_on_cell_execute=False,
            extra_arguments=["--IPKernelApp.log_level=CRITICAL"],
        )
    except papermill.PapermillExecutionError as error:
        sys.exit(
            f"Failed    {name}\n{error.ename}: {error.evalue}\nThe traceback is in {unfinished}"
        )
    os.replace(unfinished, out)
    print(f"Finished  {name} ({perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    source, target, *pairs = sys.argv[1:]
    values = dict(pair.split("=", 1) for pair in pairs)
    run(Path(source), Path(target), {k: True if v == "True" else v for k, v in values.items()})
