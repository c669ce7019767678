"""The parts that a report is made of, and their HTML. All of their text is plain, and is escaped here."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import NamedTuple

from despd_stream.views.report.figures import Chart

_NUMBER = re.compile(r"–|[-−]?[\d,.]+%?")
_LONGEST_UNBROKEN = 40


@dataclass(frozen=True)
class ReportTable:
    """A table under a title. A `folded` one opens with a click."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


class Finding(NamedTuple):
    """A conclusion about a subject, with the evidence for it."""

    subject: str
    conclusion: str
    evidence: str


@dataclass(frozen=True)
class Section:
    """One topic of the report. A section with nothing to show is only named at the end, with its text as the reason."""

    title: str
    text: str
    charts: dict[str, Chart] = field(default_factory=dict)
    tables: Sequence[ReportTable] = ()
    warnings: Sequence[str] = ()
    findings: Sequence[Finding] = ()
    chart_text: str = ""
    has_daily_densities: bool = False
    """Whether page.js draws the densities of any expiry and day here."""
    is_always_shown: bool = False

    @property
    def is_shown(self) -> bool:
        content = self.charts, self.findings, self.has_daily_densities, *(table.rows for table in self.tables)
        return self.is_always_shown or any(content)


def section_html(place: int, section: Section) -> str:
    """Return a section as HTML. page.js finds it by its place, and draws its charts."""
    parts = [f'<section id="section-{place}"><h2>{escape(section.title)}</h2><p>{escape(section.text)}</p>']
    parts += [
        f'<div class="finding"><h3>{escape(subject)}</h3><strong>{escape(conclusion)}</strong>'
        f"<p>{escape(evidence)}</p></div>"
        for subject, conclusion, evidence in section.findings
    ]
    if section.charts or section.has_daily_densities:
        parts.append('<div class="menus"></div><div class="figures"></div>')
    if section.chart_text:
        parts.append(f"<p>{escape(section.chart_text)}</p>")
    parts += [_table_html(table) for table in section.tables if table.rows]
    return "".join([*parts, warnings_html(section.warnings), "</section>"])


def warnings_html(warnings: Iterable[str]) -> str:
    return "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)


def _table_html(table: ReportTable) -> str:
    """Return a table as HTML, in an element that can be collapsed.

    Each cell carries its column's name, which a phone shows beside the value in place of a header.
    """
    numeric = [any(_NUMBER.fullmatch(cell) for cell in column) for column in zip(*table.rows, strict=True)]

    def row(tag: str, cells: Sequence[str]) -> str:
        html = "<tr>"
        for name, is_number, cell in zip(table.header, numeric, cells, strict=True):
            style = ' class="number"' if is_number else ' class="long"' if len(cell) > _LONGEST_UNBROKEN else ""
            html += f'<{tag}{style} data-name="{escape(name)}">{escape(cell)}</{tag}>'
        return html

    body = "".join(row("td", cells) for cells in table.rows)
    return (
        f'<details{"" if table.folded else " open"}><summary>{escape(table.title)}</summary><div class="scroll" '
        f'tabindex="0"><table><thead>{row("th", table.header)}</thead><tbody>{body}</tbody></table></div></details>'
    )
