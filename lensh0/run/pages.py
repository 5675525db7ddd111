"""What every report and figure is made with."""

from io import BytesIO

import jinja2
from matplotlib.figure import Figure


def template(package: str, name: str) -> jinja2.Template:
    """That of a package's file `name`. It escapes every value, so users' text stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(name)


class Plot(Figure):
    """A figure that a notebook displays, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
