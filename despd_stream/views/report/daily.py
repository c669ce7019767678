"""Each maturity's last density of each day, from which the page draws any expiry on any day."""

import zlib
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np

from despd_stream.market.calendar import to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import DensityResult
from despd_stream.views.report.figures import clock, plain
from despd_stream.views.report.sampling import spread
from despd_stream.views.smile import measures_of, smile

# These bound the page's size, at about 2 kB for a density and as much again for its quotes.
MOST_DENSITIES = 12_000
MOST_WITH_QUOTES = 1500
_NODES = 80
_VISIBLE_SHARE = 0.002
_SHOWN_MEASURES = ("atm_vol", "l_skewness", "l_kurtosis")


@dataclass
class _Choice:
    """The best density so far: a good one before a degraded one, and then the latest."""

    rank: tuple[bool, datetime]
    stored: DensityResult | bytes

    def compress(self) -> None:
        if isinstance(self.stored, DensityResult):
            self.stored = zlib.compress(self.stored.model_dump_json(exclude={"band"}).encode(), 1)

    def density(self) -> DensityResult:
        stored = self.stored
        return (
            stored if isinstance(stored, DensityResult) else DensityResult.model_validate_json(zlib.decompress(stored))
        )


class DailyDensities:
    """Takes densities in any order. Only some carry their quotes, so the last of those is kept as well."""

    def __init__(self, products: ProductTable) -> None:
        self._products = products
        self._days: dict[date, dict[tuple[str, date, bool], _Choice]] = {}
        self._dropped: set[date] = set()
        self._count = 0
        self._last_day: date | None = None

    @property
    def day_count(self) -> int:
        """The number of days with a density, whether kept or not."""
        return len(self._days) + len(self._dropped)

    @property
    def is_thinned(self) -> bool:
        """Whether whole days were left out to bound the page's size."""
        return bool(self._dropped)

    def add(self, density: DensityResult) -> None:
        day = self._products.venue(density.root).trade_date(to_ns(density.as_of))
        if day in self._dropped:
            return
        # The day that has passed is unlikely to be touched again, and takes a tenth of the memory as compressed JSON.
        if self._last_day and day > self._last_day:
            for choice in self._days.get(self._last_day, {}).values():
                choice.compress()
        self._last_day = day
        choices, rank = self._days.setdefault(day, {}), (density.status == "ok", density.as_of)
        self._count += (density.root, density.expiry, False) not in choices
        for is_quoted in {False, density.quotes is not None}:
            key = density.root, density.expiry, is_quoted
            if key not in choices or rank > choices[key].rank:
                choices[key] = _Choice(rank, density)
        if self._count > MOST_DENSITIES and len(self._days) > 2:
            self._drop_most_crowded_day()

    def _drop_most_crowded_day(self) -> None:
        days = sorted(self._days)
        day = days[min(range(1, len(days) - 1), key=lambda place: days[place + 1] - days[place - 1])]
        self._count -= sum(not is_quoted for _, _, is_quoted in self._days.pop(day))
        self._dropped.add(day)

    def for_page(self) -> list[dict[str, Any]]:
        """Return every density as page.js takes it, with the newest day first and then the soonest expiry."""
        entries: list[dict[str, Any]] = []
        for day, choices in sorted(self._days.items(), reverse=True):
            maturities = {(root, expiry) for root, expiry, _ in choices}
            for root, expiry in sorted(maturities, key=lambda each: (self._products.settlement_ns(*each), each)):
                choice = choices.get((root, expiry, True))
                quoted = choice.density() if choice and len(entries) < MOST_WITH_QUOTES else None
                entries.append(self._entry(day, choices[root, expiry, False].density(), quoted))
        return entries

    def _entry(self, day: date, density: DensityResult, quoted: DensityResult | None) -> dict[str, Any]:
        product, pdf = self._products.get(density.root), np.array(density.pdf)
        visible = np.flatnonzero(pdf > _VISIBLE_SHARE * pdf.max())
        nodes = spread(range(max(visible[0] - 1, 0), min(visible[-1] + 2, len(pdf))), _NODES)
        curves = smile(quoted or density)
        values, _ = measures_of(density, _SHOWN_MEASURES)
        return {
            "name": f"{density.root} {density.expiry}",
            "underlying": product.underlying,
            "day": day.isoformat(),
            "time": clock(density.as_of, product.venue),
            "days": round(365 * density.years, 5),
            "status": density.status,
            "warnings": density.warnings,
            "forward": plain([density.forward])[0],
            "percentiles": dict(zip(density.percentiles, plain(density.percentiles.values()), strict=True)),
            "measures": dict(zip(values, plain(values.values(), 4), strict=True)),
            "x": plain((density.x[node] for node in nodes), 6),
            "pdf": plain((density.pdf[node] for node in nodes), 4),
            "smile": {
                "time": clock((quoted or density).as_of, product.venue),
                "strike": plain([*curves.strike[:-1:2], curves.strike[-1]], 6),
                "fitted": plain([*curves.fitted[:-1:2], curves.fitted[-1]], 4),
                "quoted_strike": plain(curves.quoted_strike),
                "bid": plain(curves.bid, 4),
                "ask": plain(curves.ask, 4),
            },
        }
