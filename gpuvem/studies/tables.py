"""A history's rows as text, HTML, CSV, Markdown and LaTeX."""

import csv
import html
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

from gpuvem.estimators.estimate import ESTIMATORS
from gpuvem.studies.rows import QUANTITIES, Row

ROUNDING_NOTE = "* near the rounding error of floating point: this value and its rate are unreliable"
_VISIBLE = 0.01  # of an estimate: boundary data that are better resolved need no column
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


@dataclass(frozen=True)
class Table:
    header: list[str]
    body: list[list[str]]
    notes: list[str]

    def text(self) -> str:
        lines = [[_one_line(cell) for cell in line] for line in (self.header, *self.body)]
        widths = [max(map(len, column)) for column in zip(*lines)]
        return "\n".join([*("  ".join(map(str.rjust, line, widths)) for line in lines), *self.notes])

    def markdown(self) -> str:
        def escape(text: str) -> str:
            return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", _one_line(text))

        lines = [map(escape, self.header), ["---:"] * len(self.header), *(map(escape, line) for line in self.body)]
        rows = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return rows + "".join(f"\n{escape(note)}\n" for note in self.notes)

    def latex(self) -> str:
        def line(cells: list[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        size = len(self.header)
        notes = [rf"\multicolumn{{{size}}}{{l}}{{{_latex(note)}}} \\" for note in self.notes]
        top = [rf"\begin{{tabular}}{{{'r' * size}}}", r"\hline", line(self.header), r"\hline"]
        return "\n".join([*top, *map(line, self.body), r"\hline", *notes, r"\end{tabular}", ""])

    def html(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", cells) for cells in self.body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{notes}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _latex(text: str) -> str:
    return re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda match: _LATEX.get(match[0], "\\" + match[0]), _one_line(text))


def tabulate(rows: Sequence[Row], notes: Sequence[str]) -> Table:
    columns: list[tuple[str, list[str]]] = []

    def add(title: str, values: list, style: str) -> None:
        if any(value is not None for value in values):
            columns.append((title, ["" if value is None else format(value, style) for value in values]))

    add("run", [row.get("label") for row in rows], "")
    add("cells", [row["n_cells"] for row in rows], ",")
    add("unknowns", [row["n_dofs"] for row in rows], ",")
    if len({row["degree"] for row in rows}) > 1:
        add("max p", [row["degree"] for row in rows], "")
    for name in QUANTITIES:
        values = [
            None if row.get(name) is None else f"{row[name]:.3e}{'*' * (name in row['rounding'])}" for row in rows
        ]
        add(name.replace("_", " ").replace("l2", "L2"), values, "")
        add("rate", [row["rates"].get(name) for row in rows], ".2f")
        if name in ESTIMATORS:
            add("effectivity", [row["effectivities"].get(name) for row in rows], ".2f")
    if any(row["oscillation"] for row in rows):
        add("oscillation", [row["oscillation"] for row in rows], ".1e")
    if any((row.get("boundary_oscillation") or 0) > _VISIBLE * _smallest_estimate(row) for row in rows):
        add("boundary oscillation", [row.get("boundary_oscillation") for row in rows], ".1e")
    counts = ([row["iterations"], row["mixed_iterations"]] for row in rows)
    add(
        "iterations",
        ["+".join(str(n or "direct") for n in pair if n is not None) if any(pair) else "direct" for pair in counts],
        "",
    )
    add("seconds", [row["seconds"] for row in rows], ".2f")
    notes = [*[ROUNDING_NOTE] * any(row["rounding"] for row in rows), *notes]
    return Table([title for title, _ in columns], [list(line) for line in zip(*(cells for _, cells in columns))], notes)


def _smallest_estimate(row: Row) -> float:
    return min((row[name] for name in ESTIMATORS if name in row), default=0.0)


def flat(row: Row) -> Row:
    """One value a key: the rates and effectivities follow their quantities."""
    result = {}
    for key, value in row.items():
        if not isinstance(value, dict):
            result[key] = " ".join(value) if isinstance(value, list) else value
        for group, suffix in (("rates", "rate"), ("effectivities", "effectivity")):
            if key in row.get(group, ()):
                result[f"{key}_{suffix}"] = row[group][key]
    return result


def csv_text(rows: Sequence[Row]) -> str:
    """Numbers in full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    records, text = [flat(row) for row in rows], io.StringIO()
    writer = csv.DictWriter(text, list({key: None for record in records for key in record}))
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in record.items()} for record in records)
    return text.getvalue()
