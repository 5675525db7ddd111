"""Copy executed notebooks into this folder, without what belongs to one run or one machine."""

import sys
from pathlib import Path

import nbformat

from helpers.files import write_text


def publish(executed: Path) -> None:
    """Drop papermill's additions, progress bars and warnings."""
    notebook = nbformat.read(executed, as_version=4)
    notebook.metadata = {key: notebook.metadata[key] for key in ("kernelspec", "language_info")}
    notebook.cells = [c for c in notebook.cells if "injected-parameters" not in c.metadata.tags]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.tags else {}
    for count, cell in enumerate(code, 1):
        cell.execution_count = count
        cell.outputs = [
            output
            for output in cell.outputs
            if output.get("name") != "stderr"
            and not any("widget" in kind for kind in output.get("data", {}))
        ]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    write_text(Path(__file__).with_name(executed.name), nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        publish(Path(name))
