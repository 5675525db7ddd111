"""Tables of delimited text. Their rows are numbered as an editor numbers its lines."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from helpers.files import InputError
from lensh0.inputs.tables.cells import Table
from lensh0.inputs.tables.columns import Columns, column_key
from lensh0.inputs.tables.numbers import is_number
from lensh0.inputs.tables.units import unit_factor

_MAX_TITLE_LINES = 200
_DELIMITERS = ",;\t| "
_WHOLE_LINE = "\x1f"  # stands for the delimiter of a table with one column
_PLACEHOLDER = re.compile(r"-+|\.\.\.|nan|null", re.IGNORECASE)  # for a cell between spaces
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_UNIT_IN_BRACKETS = re.compile(r"\[.{0,20}?\]|\(.{2,20}?\)")
_SPACE_BEFORE_UNIT = re.compile(r"(?<!\s)\s+(?=[\[(])")
_DECIMAL_COMMA = re.compile(r"[+-]?\d,\d+([eE][+-]?\d+)?")  # too small to be two columns


class _Layout(NamedTuple):
    labels: list[str]
    header_line: int | None  # the index of the line of labels, if there is one
    first_line: int  # that of the line after it
    delimiter: str  # of the rows


@dataclass(frozen=True)
class DelimitedText:
    """Text that is split into cells, before its labels are matched to any columns.

    Attributes:
        name: of the file, for messages.
        header_place: the file and the header's row, likewise.
        titles: the lines above the header.
        records: the cells of each line that is not empty, by the line's number.
    """

    name: str
    header_place: str
    titles: Sequence[str]
    labels: Sequence[str]
    delimiter: str
    records: Mapping[int, list[str]]

    @property
    def n_rows(self) -> int:
        """With any remarks and row of units among them."""
        return len(self.records)

    def table(self, columns: Columns) -> Table:
        """The cells of the known columns."""
        header = columns.match(self.labels, self.header_place)
        records = dict(self.records)
        first = next(iter(records), 0)
        units = self._row_of_units(first, header.indices, columns) if records else {}
        if units:
            del records[first]
        place = f"{self.name}, row {first}" if units else self.header_place
        factors = columns.factors(place, header.units, units)

        marked = [number for number, cells in records.items() if "#" in cells[0]]
        for number in marked:
            if not _is_comment(records[number][0]):
                continue
            if columns.are_samples or not self._is_commented_out(records[number]):
                del records[number]
        rows = list(records.values())
        cells = {name: self._column(rows, name, i) for name, i in header.indices.items()}
        errors = self._misaligned(rows)
        return Table(
            self.name, list(records), cells, columns.numeric, factors, header.unused, errors
        )

    def _column(self, rows: list[list[str]], name: str, index: int) -> list[str]:
        cells = [row[index] if index < len(row) else "" for row in rows]
        if self.delimiter != " " or name == "name":
            return cells
        return ["" if _PLACEHOLDER.fullmatch(cell) else cell for cell in cells]

    def _is_commented_out(self, cells: list[str]) -> bool:
        """Whether a line that starts with "#" seems to be a row, and not a remark."""
        second_half = cells[len(self.labels) // 2 :]
        if self.delimiter == " ":
            return any(map(is_number, second_half))
        return any(second_half)

    def _row_of_units(
        self, number: int, indices: Mapping[str, int], columns: Columns
    ) -> dict[str, str]:
        """The unit of each column if the line `number` holds units; else nothing."""
        cells = self.records[number]
        if self.delimiter == " ":
            if cells[0] == "#":
                cells = cells[1:]
            if 0 < len(cells) < len(self.labels) and all(_is_unit(cell, columns) for cell in cells):
                raise InputError(
                    f"{self.name}, row {number}: the row of units needs a cell, such as --, in "
                    "each column"
                )
            if len(cells) != len(self.labels):
                return {}
        numeric = {name: i for name, i in indices.items() if name in columns.numeric}
        stated = {name: self._column([cells], name, i)[0] for name, i in numeric.items()}
        if any(map(is_number, stated.values())):
            return {}
        for name, cell in stated.items():
            wanted = columns.numeric[name]
            if wanted is not None and cell.strip("-") and unit_factor(cell, wanted):
                return stated
        return {}

    def _misaligned(self, rows: list[list[str]]) -> dict[int, str]:
        """Why the cells of some rows cannot be told apart, by the rows' indices."""
        n_named = len(_without_empty_end(self.labels))
        most = len(self.labels)
        if len(rows) > 1 and len(set(map(len, rows))) == 1:
            # A delimiter that ends every row, but not the header, shifts nothing.
            most = max(most, len(rows[0]))
        errors = {}
        for index, cells in enumerate(rows):
            if len(cells) == n_named and "#" not in cells[0]:
                continue
            if _is_comment(cells[0]):
                errors[index] = (
                    "the row starts with '#', so it may be commented out; delete the row or the '#'"
                )
            elif not n_named <= len(cells) <= most or any(cells[n_named:]):
                errors[index] = (
                    f"the row has {len(cells)} cells but the header names {n_named}; give every "
                    "column one cell, empty or not, and quote text that holds the delimiter"
                )
        return errors


def split_text(name: str, text: str, columns: Columns, max_rows: float) -> DelimitedText:
    """Find the header that names most of these `columns`, and split the lines below it.

    Lines beyond the first that exceeds `max_rows` are left unread.
    """
    lines = io.StringIO(text).readlines() or [""]
    layout = _samples_layout(name, lines, columns) if columns.are_samples else None
    layout = layout or _named_layout(name, lines, _MAX_TITLE_LINES, columns)
    if layout is None:
        raise InputError(
            f"{name}: found no header with the columns "
            f"{', '.join(columns.required or columns.optional)}, separated by commas, semicolons, "
            "tabs or spaces"
        )
    reader = _csv_reader(lines[layout.first_line :], layout.delimiter)
    records = {}
    number = layout.first_line + 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if "".join(cells).strip("-=:"):  # neither empty nor a ruled line
                records[number] = cells
                if len(records) > max_rows:
                    break
            number = layout.first_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: unbalanced quotes or overlong cell") from error
    if layout.header_line is None:
        place, titles = name, lines[: layout.first_line]
    else:
        place, titles = f"{name}, row {layout.header_line + 1}", lines[: layout.header_line]
    return DelimitedText(name, place, titles, layout.labels, layout.delimiter, records)


def _is_comment(line: str) -> bool:
    """Whether a line starts with a "#" that is not a spreadsheet's error value, such as #N/A."""
    return line.startswith("#") and not _SPREADSHEET_ERROR.match(line)


def _is_data(line: str) -> bool:
    """Whether a line is neither a comment, nor empty, nor a ruled line."""
    return bool(line.strip(_DELIMITERS + "-=:\n")) and not _is_comment(line.lstrip())


def _is_unit(cell: str, columns: Columns) -> bool:
    units = {unit for unit in columns.units.values() if unit is not None}
    return not is_number(cell) and any(unit_factor(cell, unit) for unit in units)


def _without_empty_end(cells: Sequence[str]) -> Sequence[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    elif delimiter == _WHOLE_LINE:
        lines = (line.rstrip(",; \t\n") for line in lines)
    else:
        # Strict parsing catches an unclosed quote, but would refuse a space after a closed one.
        padding = re.compile(rf'(?<=[^"]") +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub("", line) if '"' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line; none if its quotes are unbalanced."""
    try:
        return [cell.strip() for cell in next(_csv_reader([line], delimiter))]
    except csv.Error:
        return []


def _delimiter_in(line: str) -> str:
    return next((mark for mark in ";\t,|" if mark in line), " ")


def _without_comment_mark(header: str, delimiter: str) -> str:
    header = header.lstrip("# ")
    return _SPACE_BEFORE_UNIT.sub("", header) if delimiter == " " else header


def _count_known(line: str, delimiter: str, columns: Columns) -> int:
    """How many known columns a line names."""
    line = _UNIT_IN_BRACKETS.sub("", line[:100_000])
    labels = line.split() if delimiter == " " else line.split(delimiter)
    keys = set(map(column_key, labels))
    # Words of a title may name columns too, so spaces part only a complete header.
    if delimiter == " " and not keys.issuperset(map(column_key, columns.required)):
        return 0
    return len(columns.by_key.keys() & keys)


def _delimiter_below(lines: list[str], index: int, delimiter: str) -> str | None:
    """The delimiter that gives the first row a cell for each label in a comment; None if none does.

    It need not be the comment's own: numpy.savetxt writes its header as it is given.
    """
    labels = _cells(_without_comment_mark(lines[index], delimiter), delimiter)
    n_labels = len(_without_empty_end(labels))
    row = next(filter(_is_data, lines[index + 1 : index + _MAX_TITLE_LINES]), "")
    for candidate in delimiter + _DELIMITERS:
        cells = _cells(row, candidate)
        if len(_without_empty_end(cells)) <= n_labels <= len(cells):
            return candidate
    return None


def _layout_from(name: str, lines: list[str], index: int, delimiter: str) -> _Layout:
    """That of a table whose header is the line at `index`, with this delimiter."""
    header = _without_comment_mark(lines[index], delimiter)
    reader = _csv_reader([header, *lines[index + 1 : index + _MAX_TITLE_LINES]], delimiter)
    try:
        labels = [label.strip() for label in next(reader)]
    except csv.Error as error:
        raise InputError(f"{name}, row {index + 1}: unbalanced quotes or overlong cell") from error
    if len(labels) == 1:
        delimiter = _WHOLE_LINE
    elif not _is_data(lines[index]):
        delimiter = _delimiter_below(lines, index, delimiter) or delimiter
    return _Layout(labels, index, index + reader.line_num, delimiter)


def _named_layout(name: str, lines: list[str], n_lines: int, columns: Columns) -> _Layout | None:
    """By the line among the first `n_lines` that names the most known columns, if any does."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE)
    delimiters = declared[1] if declared else _DELIMITERS
    scores = {}
    for index, line in enumerate(lines[:n_lines]):
        for delimiter in delimiters:
            n_known = _count_known(line, delimiter, columns)
            if not n_known:
                continue
            is_plain = _is_data(line)
            fits_rows = is_plain or _delimiter_below(lines, index, delimiter) is not None
            if fits_rows or not columns.are_samples:
                scores[index, delimiter] = (fits_rows, n_known, delimiter != " ", is_plain)
    if not scores:
        return None
    index, delimiter = max(scores, key=scores.__getitem__)
    return _layout_from(name, lines, index, delimiter)


def _is_numbers(line: str) -> bool:
    cells = list(filter(None, _cells(line, _delimiter_in(line))))
    return bool(cells) and all(is_number(cell) or cell.lower() in ("nan", "inf") for cell in cells)


def _samples_layout(name: str, lines: list[str], columns: Columns) -> _Layout | None:
    """That of samples, which need no header. It is None if no line holds only numbers."""
    start = next((i for i, line in enumerate(lines[:_MAX_TITLE_LINES]) if _is_numbers(line)), None)
    if start is None:
        return None
    if layout := _named_layout(name, lines, start, columns):
        return layout
    words = [index for index in range(start) if _is_data(lines[index])]
    if words:  # a header of unknown labels, which its refusal will quote
        return _layout_from(name, lines, words[-1], _delimiter_in(lines[words[-1]]))
    line, labels = lines[start].strip(), list(columns.headerless)
    if len(labels) > 1:
        return _Layout(labels, None, start, _delimiter_in(line))
    width = len(_without_empty_end(_cells(line, _delimiter_in(line))))
    if width > 1 and not _DECIMAL_COMMA.fullmatch(line):
        raise InputError(
            f"{name}: {width} columns without a header are ambiguous, as the second could be a "
            f"weight, another quantity or decimals; name them, as in '{labels[0]},weight'"
        )
    return _Layout(labels, None, start, _WHOLE_LINE)
