"""Lays the sections out as one HTML file that needs no network."""

import json
import re
from collections.abc import Iterable, Sequence
from datetime import date
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from despd_stream.market.products import ProductTable
from despd_stream.views.report.digest import Digest
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.report.sections import Section, Table, build_sections, headline, period

_NUMBER = re.compile(r"–|[-(]?[\d,.]+(%|e-\d+)?\)?")
_IMPORT = re.compile(r"^import .*\n", re.MULTILINE)
_CHART = files("despd_stream.views.web") / "static" / "chart"
_LONGEST_UNBROKEN = 40


def write_report(
    results: Path, out: Path, vix_closes: dict[date, float], products: ProductTable | None = None
) -> list[str]:
    """Write the report, and return what was wrong with any lines that it leaves out."""
    if out.resolve() == results.resolve():
        raise ReportError(f"--out would overwrite the results in {results}")
    if not out.parent.is_dir():
        raise ReportError(f"cannot write {out}: there is no folder {out.parent}")
    source = ResultsFile(results)
    digest = Digest(source, products)
    page = _page(results.name, digest, build_sections(digest, vix_closes), source.problems)
    try:
        out.write_text(page, encoding="utf-8", errors="replace")
    except OSError as error:
        raise ReportError(f"cannot write {out}: {error.strerror}") from None
    return source.problems


def _page(name: str, digest: Digest, sections: list[Section], problems: list[str]) -> str:
    charts = json.dumps([list(each.charts.values()) for each in sections], separators=(",", ":"), allow_nan=False)
    tiles = (f"<div><dd>{value}</dd><dt>{label}</dt></div>" for label, value in headline(digest).items())
    links = (f'<a href="#section-{place}">{escape(each.title)}</a>' for place, each in enumerate(sections))
    modules = [_CHART / "axis.js", _CHART / "marks.js", _CHART / "chart.js", files(__package__) / "page.js"]
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        name=escape(name),
        period=escape(period(digest)),
        tiles="".join(tiles),
        problems=_warnings(f"Left out of this report: {problem}" for problem in problems),
        links="".join(links),
        sections="\n".join(_section(place, section) for place, section in enumerate(sections)),
        # No text from the results can close the script element.
        charts=charts.replace("<", "\\u003c"),
        style=(_CHART / "chart.css").read_text(encoding="utf-8"),
        script="\n".join(_IMPORT.sub("", module.read_text(encoding="utf-8")) for module in modules),
    )


def _section(place: int, section: Section) -> str:
    parts = [f'<section id="section-{place}"><h2>{escape(section.title)}</h2><p>{escape(section.text)}</p>']
    if section.charts:
        options = "".join(f"<option>{escape(title)}</option>" for title in section.charts)
        state = " disabled" if len(section.charts) == 1 else ""
        parts.append(f'<select aria-label="Chart"{state}>{options}</select><div class="figures"></div>')
    parts += [_table(table) for table in section.tables if table.rows]
    return "".join([*parts, _warnings(section.warnings), "</section>"])


def _table(table: Table) -> str:
    numeric = [any(_NUMBER.fullmatch(cell) for cell in column) for column in zip(*table.rows, strict=True)]

    def row(tag: str, cells: Sequence[str]) -> str:
        styles = (
            ' class="number"' if is_number else ' class="long"' if len(cell) > _LONGEST_UNBROKEN else ""
            for is_number, cell in zip(numeric, cells, strict=True)
        )
        return "<tr>" + "".join(
            f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, cells, strict=True)
        )

    body = row("th", table.header) + "".join(row("td", cells) for cells in table.rows)
    return (
        f"<details{'' if table.folded else ' open'}><summary>{escape(table.title)}</summary>"
        f'<div class="scroll"><table>{body}</table></div></details>'
    )


def _warnings(warnings: Iterable[str]) -> str:
    return "".join(f'<p class="warning">{escape(warning)}</p>' for warning in warnings)
