"""Shows the comparison as a Markdown table and as an SVG chart."""

from dataclasses import dataclass, field
from html import escape
from statistics import median


@dataclass
class Row:
    what: str
    beside: str
    # The most that `ours` over `theirs` may be.
    target: float
    unit: str = "s"
    ours: list[float] = field(default_factory=list)
    theirs: list[float] = field(default_factory=list)

    def add(self, ours: float, theirs: float) -> None:
        self.ours.append(ours)
        self.theirs.append(theirs)

    def ratios(self) -> list[float]:
        return [ours / theirs for ours, theirs in zip(self.ours, self.theirs)]

    def is_met(self) -> bool:
        return median(self.ratios()) <= self.target


def amount(value: float, unit: str) -> str:
    return (f"{value:,.0f} {unit}" if value >= 1000 else f"{value:.4g} {unit}").strip()


def markdown(rows: list[list[str]]) -> str:
    """A table whose first row is its header."""
    header, *body = rows
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body])


def table(rows: list[Row]) -> str:
    lines = ["| what | | beside | | ratio | range | at most | met |", "|---" * 8 + "|"]
    for row in rows:
        ratios = row.ratios()
        ours, theirs = (amount(median(side), row.unit) for side in (row.ours, row.theirs))
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}" if len(ratios) > 1 else "one run"
        cells = [row.what, ours, row.beside, theirs, f"{median(ratios):.2f}", spread]
        cells += [f"{row.target:.3g}", "yes" if row.is_met() else "**no**"]
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def chart(rows: list[Row]) -> str:
    """A pair of bars for each row, to a scale of its own."""
    left, width, step = 250, 420, 50
    parts = []

    def text(x: float, y: float, words: str, anchor: str = "start") -> None:
        parts.append(f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>')

    text(left, 22, "Median of each comparison. Shorter is better.")
    for number, row in enumerate(rows):
        bars = [("keyroll " + row.what, median(row.ours), "#1f6fb2"),
                (row.beside, median(row.theirs), "#a6a6a6")]
        longest = max(value for _, value, _ in bars)
        for line, (label, value, colour) in enumerate(bars):
            top, length = 38 + number * step + line * 19, width * value / longest
            parts.append(f'<rect x="{left}" y="{top}" width="{length:.0f}" height="16" '
                         f'fill="{colour}"/>')
            text(left - 8, top + 13, label.replace("`", ""), "end")
            text(left + length + 6, top + 13, f"{value:.3g} {row.unit}")
    size = f'width="{left + width + 70}" height="{38 + len(rows) * step}"'
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n",
    ])
