"""Draws rows of a table as panels of bars, in SVG that suits light and dark pages."""

from html import escape

from .report import Table, number

PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, BAR_STEP, MARGIN = 430, 150, 210, 22, 16

STYLE = """text { font: 13px sans-serif; fill: #1f2328 } .title { font-weight: bold }
.page { fill: #fff } .own { fill: #0969da } .peer { fill: #afb8c1 } line { stroke: #1f2328 }
@media (prefers-color-scheme: dark) { text { fill: #e6edf3 } .page { fill: #0d1117 }
.own { fill: #4493f8 } .peer { fill: #59636e } line { stroke: #e6edf3 } }"""


def panel(table: Table, row: str) -> list[str]:
    """A bar is the median, and the line on it is the range of the samples."""
    scale = BAR_WIDTH / max(max(samples) for samples in table.rows[row].values())
    parts = [f'<text class="title" y="14">{escape(row)}, requests a second</text>']
    for place, column in enumerate(table.columns):
        samples, median = table.rows[row][column], table.median(row, column)
        low, high = (LABEL_WIDTH + pick(samples) * scale for pick in (min, max))
        top = 26 + place * BAR_STEP
        parts += [
            f'<text x="{LABEL_WIDTH - 8}" y="{top + 13}" text-anchor="end">{escape(column)}</text>',
            f'<rect class="{"own" if column.startswith("tierblk") else "peer"}" x="{LABEL_WIDTH}" '
            f'y="{top}" width="{median * scale:.1f}" height="17"/>',
            f'<line x1="{low:.1f}" x2="{high:.1f}" y1="{top + 8.5}" y2="{top + 8.5}"/>',
            f'<text x="{high + 6:.1f}" y="{top + 13}">{number(median)}</text>']
    return parts


def draw(table: Table, rows: list[str]) -> str:
    panel_height = 44 + len(table.columns) * BAR_STEP
    width, height = 2 * PANEL_WIDTH + MARGIN, (len(rows) + 1) // 2 * panel_height + MARGIN
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
             f'width="{width}">', f"<style>{STYLE}</style>",
             f'<rect class="page" width="{width}" height="{height}"/>']
    for place, row in enumerate(rows):
        left, top = MARGIN + place % 2 * PANEL_WIDTH, MARGIN + place // 2 * panel_height
        parts += [f'<g transform="translate({left} {top})">', *panel(table, row), "</g>"]
    return "\n".join([*parts, "</svg>\n"])
