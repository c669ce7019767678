"""Writes the report: one HTML file that needs no network."""

import json
import re
from collections.abc import Sequence
from datetime import date
from html import escape
from itertools import chain
from pathlib import Path
from string import Template

from despd_stream.config.rules import Rule
from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.products import ProductTable
from despd_stream.views import charts
from despd_stream.views.report.digest import Digest
from despd_stream.views.report.layout import Section, section_html, warnings_html
from despd_stream.views.report.reading import ReportError, ResultsFile
from despd_stream.views.report.sections import build_sections, headline, period

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(r"^import .*\n", re.MULTILINE)
_OTHER_FORMATS = {".pdf", ".png", ".svg", ".jpg", ".csv", ".json", ".jsonl", ".gz", ".parquet", ".xlsx", ".docx", ".md"}


def write_report(
    results: Sequence[Path],
    out: Path,
    vix_closes: dict[date, float],
    products: ProductTable | None = None,
    rules: Sequence[Rule] | None = None,
) -> list[str]:
    """Write the report on some results files, and return what was wrong with any lines that it leaves out."""
    if out.suffix.lower() in _OTHER_FORMATS:
        remedy = ", and print it from a browser to get a PDF" if out.suffix.lower() == ".pdf" else ""
        raise ReportError(f"a report is an HTML page, not a {out.suffix} file; write to {out.stem}.html{remedy}")
    if not out.parent.is_dir():
        raise ReportError(f"cannot write {out}: there is no folder {out.parent}")
    sources = {path: ResultsFile(path) for path in results}
    digest = Digest(chain.from_iterable(sources.values()), products)
    problems = [
        f"{path.name}, {problem}" if len(sources) > 1 else problem
        for path, source in sources.items()
        for problem in source.problems
    ]
    sections = build_sections(digest, vix_closes, TrackingSettings().rules if rules is None else rules)
    name = results[0].name + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")
    try:
        out.write_text(_page(name, digest, sections, problems), encoding="utf-8", errors="replace")
    except OSError as error:
        raise ReportError(f"cannot write {out}: {error.strerror}") from None
    return problems


def _page(name: str, digest: Digest, sections: list[Section], problems: list[str]) -> str:
    shown = [each for each in sections if each.is_shown]
    data = {
        "sections": [{"charts": list(each.charts.items()), "isDaily": each.has_daily_densities} for each in shown],
        "daily": digest.daily.for_page(),
    }
    tiles = (f"<div><dd>{value}</dd><dt>{label}</dt></div>" for label, value in headline(digest).items())
    links = (f'<a href="#section-{place}">{escape(each.title)}</a>' for place, each in enumerate(shown))
    absent = (
        f"<p><b>{escape(each.title)}</b> is left out. {escape(each.text)}</p>" for each in sections if not each.is_shown
    )
    modules = [*(charts.FOLDER / module for module in charts.MODULES), _FOLDER / "page.js"]
    styles = charts.FOLDER / "chart.css", _FOLDER / "page.css"
    return Template((_FOLDER / "page.html").read_text(encoding="utf-8")).substitute(
        name=escape(name),
        period=escape(period(digest)),
        tiles="".join(tiles),
        problems=warnings_html(f"Left out of this report: {problem}" for problem in problems),
        links="".join(links),
        sections="\n".join(section_html(place, section) for place, section in enumerate(shown)),
        absent="".join(absent),
        # No text from the results can close the script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        style="\n".join(style.read_text(encoding="utf-8") for style in styles),
        script="\n".join(_IMPORT.sub("", module.read_text(encoding="utf-8")) for module in modules),
    )
