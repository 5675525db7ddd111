"""The delays of several lenses, as tables and as the files of a folder."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from helpers.files import InputError
from lensh0.delays.delay_figure import draw_delays
from lensh0.delays.images import IMAGES, default_labels, image_delays
from lensh0.delays.result import LensDelays
from lensh0.run.csv_files import csv_text
from lensh0.run.names import file_stem
from lensh0.run.pages import Plot

TABLES = ("delays.csv", "delay_peaks.csv", "delay_covariance.csv", "catalogue_cells.csv")

_CELLS = [
    "name",
    *(f"{kind}_{image}" for image in IMAGES[1:] for kind in ("dt", "dt_err")),
    *(f"dt_cov_{a}{b}" for a, b in combinations(IMAGES[1:], 2)),
    *(f"curve_{image}" for image in IMAGES),
]


def _cells(lens: LensDelays) -> dict[str, Any]:
    """A catalogue's cells for the `ok` delays after image A. A blend stands for its first image."""
    if lens.failure:
        return {"name": lens.name}
    labels = default_labels(lens.file_labels)
    cells: dict[str, Any] = {"name": lens.name}
    cells |= {f"curve_{image}": label for image, label in labels.items()}
    if "A" not in labels:
        return cells
    secure = {
        image: label
        for image, label in labels.items()
        if label == labels["A"] or lens.delay(labels["A"], label).status == "ok"
    }
    if len(set(secure.values())) < 2:
        return cells
    found = image_delays(lens, secure)
    if found.curves[0].startswith("A"):
        images = [curve[0] for curve in found.curves[1:]]
        for i, image in enumerate(images):
            cells[f"dt_{image}"] = found.delays[i]
            cells[f"dt_err_{image}"] = found.covariance[i, i] ** 0.5
        for i, j in combinations(range(len(images)), 2):
            cells[f"dt_cov_{images[i]}{images[j]}"] = found.covariance[i, j]
    return cells


@dataclass(frozen=True, eq=False, repr=False)
class TimeDelays:
    """What `measure_delays` returns. Indexing by a lens's name gives that lens's own result.

    Attributes:
        lenses: each lens's result, in the order of the input.
        notices: a sentence for each file of the user's that was in the way of the results.
        written: whether they are in a folder. A run that fails altogether replaces no results.
    """

    lenses: Sequence[LensDelays]
    notices: Sequence[str] = ()
    written: bool = False

    def __repr__(self) -> str:
        if len(self.lenses) == 1:
            return repr(self.lenses[0]).replace("<LensDelays", "<TimeDelays of", 1)
        counts = ", ".join(f"{n} {status}" for status, n in self.counts.items())
        return f"<TimeDelays of {len(self.lenses)} lenses: {counts}>"

    def __len__(self) -> int:
        return len(self.lenses)

    def __iter__(self) -> Iterator[LensDelays]:
        return iter(self.lenses)

    def __getitem__(self, name: str) -> LensDelays:
        return {lens.name: lens for lens in self.lenses}[name]

    def _one(self, name: str | None) -> LensDelays:
        names = [lens.name for lens in self.lenses]
        if name is None and len(names) == 1:
            return self.lenses[0]
        if name is None or name not in names:
            raise InputError(f"name one of the lenses: {', '.join(map(repr, names[:10]))}")
        return self[name]

    @property
    def counts(self) -> Mapping[str, int]:
        """The number of rows of `table` with each status."""
        column = self.table["status"]
        return {status: int((column == status).sum()) for status in ("ok", "flagged", "failed")}

    @property
    def table(self) -> pd.DataFrame:
        """delays.csv: the days by which `second` arrives after `first`, for each pair of curves."""
        rows = []
        for lens in self.lenses:
            if not lens.pairs:
                rows.append((lens.name, "", "", np.nan, np.nan, "failed", lens.failure))
            for pair in lens.pairs:
                delay = pair.dt, pair.dt_err, pair.status, pair.reason
                rows.append((lens.name, pair.first, pair.second, *delay))
        columns = ["name", "first", "second", "dt", "dt_err", "status", "reason"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def peaks(self) -> pd.DataFrame:
        """delay_peaks.csv: every peak of each delay, with its probability."""
        rows = [
            (lens.name, pair.first, pair.second, peak.dt, peak.dt_err, peak.probability)
            for lens in self.lenses
            for pair in lens.pairs
            for peak in pair.peaks
        ]
        return pd.DataFrame(
            rows, columns=["name", "first", "second", "dt", "dt_err", "probability"]
        )

    @property
    def cells(self) -> pd.DataFrame:
        """catalogue_cells.csv: each lens's `ok` delays after A, in the columns of a catalogue."""
        return pd.DataFrame(list(map(_cells, self.lenses)), columns=_CELLS)

    def covariance(self, name: str | None = None) -> pd.DataFrame:
        """The covariance in days² of a lens's `ok` delays, indexed by (first, second) both ways."""
        lens = self._one(name)
        pairs = [(pair.first, pair.second) for pair in lens.pairs if pair.status == "ok"]
        rows = np.zeros((len(pairs), len(lens.labels)))
        for row, (first, second) in zip(rows, pairs, strict=True):
            row[lens.labels.index(first)] = -1
            row[lens.labels.index(second)] = 1
        index = pd.MultiIndex.from_tuples(pairs, names=("first", "second"))
        return pd.DataFrame(rows @ lens.covariance @ rows.T, index, index)

    def samples(self, name: str | None = None) -> pd.DataFrame:
        """Samples of a lens's arrival times in days after its first curve's.

        `peak` numbers the joint peaks, and `related` says whether all the curves show one quasar.
        """
        lens = self._one(name)
        columns = [f"dt_{label}" for label in lens.labels]
        related = ~lens.quasars[lens.peak].any(axis=1)
        return pd.DataFrame(lens.samples, columns=columns).assign(peak=lens.peak, related=related)

    def plot(self, name: str | None = None) -> Plot:
        """A lens's curves before and after shifting, microlensing, residuals and posteriors."""
        return draw_delays(self._one(name))

    def files(self) -> Iterator[tuple[str, str]]:
        """The path and the text of each table of a folder of results."""
        rows = []
        for lens in self.lenses:
            if not lens.failure:
                one = TimeDelays([lens])
                yield f"samples/{file_stem(lens.name)}.csv", csv_text(one.samples(), "%.4f")
                matrix = one.covariance()
                cells = zip(product(matrix.index, repeat=2), matrix.to_numpy().flat, strict=True)
                rows += [(lens.name, *a, *b, value) for (a, b), value in cells]
        columns = ["name", "first", "second", "other_first", "other_second", "covariance"]
        table = self.table
        table["file_stem"] = table["name"].map(file_stem)
        tables = (table, self.peaks, pd.DataFrame(rows, columns=columns), self.cells)
        for name, frame in zip(TABLES, tables, strict=True):
            yield name, csv_text(frame, "%.8g")
