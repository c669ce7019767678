"""The JavaScript that draws the charts. The dashboard serves these files, and the report embeds them.

`chart.js` is the interactive chart, and `figures.js` builds the figures that both pages show.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
MODULES = (
    "dom.js",
    "format.js",
    "curve.js",
    "axis.js",
    "marks.js",
    "tooltip.js",
    "legend.js",
    "chart.js",
    "figures.js",
)
"""Each module comes after those that it imports, so that the report can join them into one script."""
