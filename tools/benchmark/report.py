"""Samples, the targets that follow from them, and both as Markdown."""

import math
import operator
import statistics
from pathlib import Path


def number(value: float) -> str:
    """Three significant digits."""
    digits = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def markdown(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = [[cell.rjust(width) if i else cell.ljust(width)
              for i, (cell, width) in enumerate(zip(row, widths))] for row in rows]
    lines.insert(1, ["-" * (width - 1) + (":" if i else "-") for i, width in enumerate(widths)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


class Table:
    def __init__(self, title: str, columns: list[str]) -> None:
        self.title, self.columns = title, columns
        self.rows: dict[str, dict[str, list[float]]] = {}

    def add(self, row: str, column: str, sample: float) -> None:
        self.rows.setdefault(row, {}).setdefault(column, []).append(sample)

    def median(self, row: str, column: str) -> float:
        return statistics.median(self.rows[row][column])

    def ratio(self, row: str, column: str, other: str) -> float:
        return self.median(row, column) / self.median(row, other)

    def cell(self, row: str, column: str) -> str:
        """The median, and half the samples' range as a share of it."""
        samples = self.rows[row].get(column)
        if not samples:
            return ""
        median = self.median(row, column)
        if len(samples) == 1 or not median:
            return number(median)
        return f"{number(median)} ±{(max(samples) - min(samples)) / 2 / median:.0%}"

    def text(self) -> str:
        return markdown([[self.title, *self.columns]] + [
            [row, *(self.cell(row, column) for column in self.columns)] for row in self.rows])


class Report:
    """Of one section."""

    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.targets = [["Target", "Measured", "Wanted", "Met"]]
        self.notes: list[str] = []

    def table(self, title: str, columns: list[str]) -> Table:
        self.tables.append(Table(title, columns))
        return self.tables[-1]

    def target(self, what: str, measured: float, relation: str, wanted: float) -> None:
        met = {"≥": operator.ge, "≤": operator.le}[relation](measured, wanted)
        self.targets.append([what, number(measured), f"{relation} {wanted:,g}",
                             "yes" if met else "**no**"])

    def text(self) -> str:
        return "\n".join([*(table.text() for table in self.tables), markdown(self.targets),
                          *(f"{line}\n" for line in self.notes)])


def replace_block(page: Path, name: str, text: str) -> None:
    """Puts `text` between the page's <!-- NAME --> and <!-- /NAME -->."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = page.read_text().split(opening)
    page.write_text(f"{before}{opening}\n\n{text}\n{closing}{rest.split(closing)[1]}")
