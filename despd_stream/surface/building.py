"""Build a surface from chains, fits or published results, leaving out the expiries that would spoil it."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np

from despd_stream.errors import DespdError
from despd_stream.estimator.chain import Chain
from despd_stream.estimator.errors import NoFitError
from despd_stream.estimator.fitting import fit
from despd_stream.estimator.options import FitOptions
from despd_stream.estimator.result import Fit
from despd_stream.market.calendar import NS_PER_DAY, NS_PER_SECOND, NS_PER_YEAR, to_ns
from despd_stream.market.products import ProductTable
from despd_stream.measures.curve import Floats
from despd_stream.surface.expiries import ExpiryDensity
from despd_stream.surface.shapes import SCORES
from despd_stream.surface.surface import Surface

if TYPE_CHECKING:
    from despd_stream.config.tracking import TrackingSettings
    from despd_stream.messages.results import DensityResult, NoFitResult

_STALE_SECONDS = 300.0
_ON_FUTURES = ("VIX",)
# Two expiries conflict if they cross between their 5th and 95th percentiles by more than a tick and this share of the
# at-the-money price. Repairing more would move percentiles by over 0.02 standard deviations.
_LARGEST_CROSSING = 0.01
_BODY = np.concatenate(([False], np.abs(SCORES) < 1.7, [False]))
# A suspect expiry is not needed if the sound ones around it differ in their time to settlement by at most this factor.
_NARROW_GAP = 2.0
_MOST_NAMED = 5


class SurfaceError(DespdError, ValueError):
    """The densities do not make a surface. The message gives the cause."""


def fit_surface(
    chains: Mapping[tuple[str, date], Chain | Fit],
    options: FitOptions | None = None,
    *,
    products: Mapping[str, Mapping[str, Any]] | None = None,
) -> Surface:
    """Fit the expiries of one underlying, and join them into a surface that gives a density for any date.

    Args:
        chains: A chain or a fit for each maturity, keyed by root and expiry, as `read_chains` returns them.
        options: The choices within the estimator.
        products: The `[products]` tables of the settings, as for `read_chains`.

    Raises:
        DespdError: The chains are of several underlyings or of different days, or none of them can be fitted.
    """
    if not isinstance(chains, Mapping) or not all(map(_is_entry, chains.items())):
        raise TypeError("chains must map (root, expiry date) to a Chain or a Fit, as read_chains returns them")
    table = ProductTable()
    if products:
        from despd_stream.market.settings import ProductSettings

        table = ProductTable({root: ProductSettings.model_validate(each) for root, each in products.items()})
    _check_one_market({key: each.years or 0.0 for key, each in chains.items()}, table)
    fits: dict[tuple[str, date], Fit | None] = {}
    for maturity, chain in chains.items():
        try:
            fits[maturity] = chain if isinstance(chain, Fit) else fit(chain, options=options or FitOptions())
        except NoFitError:
            fits[maturity] = None
    return surface_of_fits(fits, table)


def surface_of_fits(
    fits: Mapping[tuple[str, date], Fit | None], products: ProductTable, settings: "TrackingSettings | None" = None
) -> Surface:
    """Build the surface of fits, among which None stands for a maturity that gave no density."""
    _check_one_market({key: each.chain.years for key, each in fits.items() if each}, products)
    expiries = [ExpiryDensity.from_fit(*maturity, each, products) for maturity, each in fits.items() if each]
    unfitted = [maturity for maturity, each in fits.items() if each is None]
    return _build(expiries, unfitted, products, settings)


def surface_of_results(
    results: "Iterable[DensityResult | NoFitResult]", products: ProductTable, settings: "TrackingSettings | None" = None
) -> Surface:
    """Build the surface of the newest result of each maturity of one underlying. Raises SurfaceError if none serves."""
    results = list(results)
    _check_one_underlying({each.root for each in results}, products)
    expiries = [ExpiryDensity.from_result(each, products) for each in results if each.type == "density"]
    unfitted = [(each.root, each.expiry) for each in results if each.type != "density"]
    return _build(expiries, unfitted, products, settings, max((to_ns(each.as_of) for each in results), default=0))


def _build(
    expiries: Sequence[ExpiryDensity],
    unfitted: Sequence[tuple[str, date]],
    products: ProductTable,
    settings: "TrackingSettings | None",
    now: int | None = None,
) -> Surface:
    now = now or max((each.as_of for each in expiries), default=0)
    stale_seconds = settings.stale_seconds if settings else _STALE_SECONDS
    trading = [each for each in expiries if now < products.last_trading_ns(each.product.root, each.expiry)]
    fresh = [each for each in trading if now - each.as_of <= stale_seconds * NS_PER_SECOND]
    if not fresh:
        raise SurfaceError("there is no surface, because no expiry that still trades has a current density")
    is_on_futures = fresh[0].product.underlying in (settings.futures_underlyings if settings else _ON_FUTURES)
    # Of two roots that settle at one moment, the sounder and better quoted one is kept.
    fresh.sort(key=lambda each: (each.settles, not each.doubts, each.quote_count or 0, each.name))
    fresh = list({each.settles: each for each in fresh}.values())

    needless = _needless_suspects(fresh, now)
    kept = [each for each in fresh if each not in needless]
    last_full = max((each.settles for each in kept if not each.is_thin), default=0)
    thin = [each for each in kept if each.is_thin and not each.is_suspect and each.settles < last_full]
    shaped = [each for each in kept if each not in thin]
    conflicts = [] if is_on_futures else _remove_conflicts(shaped)
    unsure = [each for each in thin if not _gives_a_level(each, shaped, is_on_futures)]
    thin = [each for each in thin if each not in unsure]
    warnings = [
        *conflicts,
        *_left_out([each.name for each in needless], "degraded"),
        *_left_out([each.name for each in unsure], "too thinly quoted"),
        *_left_out([each.name for each in trading if now - each.as_of > stale_seconds * NS_PER_SECOND], "stale"),
        *_left_out(["{} {}".format(*each) for each in unfitted if now < products.last_trading_ns(*each)], "not fitted"),
    ]
    return Surface(shaped, thin, now, warnings, has_arbitrage=bool(conflicts), is_on_futures=is_on_futures)


def _needless_suspects(expiries: Sequence[ExpiryDensity], now: int) -> list[ExpiryDensity]:
    """Return the suspect expiries that have sound expiries close by on both sides.

    Those neighbours give a better density for the date than the suspect expiry does.
    """
    sound = [each.settles - now for each in expiries if not each.doubts]
    needless = []
    for each in expiries:
        place = int(np.searchsorted(sound, each.settles - now)) if each.is_suspect else 0
        if 0 < place < len(sound) and sound[place] <= _NARROW_GAP * sound[place - 1]:
            needless.append(each)
    return needless


def _gives_a_level(thin: ExpiryDensity, shaped: Sequence[ExpiryDensity], is_on_futures: bool) -> bool:
    """Tell whether a thin expiry is reliable enough to give the surface its level at that date.

    It must have bids on both sides of its forward and, unless the options are on futures, an at-the-money price between
    those of its neighbours.
    """
    low, high = thin.bid_range or (0.0, math.inf)
    near = next((each for each in reversed(shaped) if each.settles < thin.settles), None)
    far = next((each for each in shaped if each.settles > thin.settles), None)
    if far is None or not low < thin.forward < high:
        return False
    least, price, most = (each.shape.at_the_money() * each.discount if each else 0.0 for each in (near, thin, far))
    return is_on_futures or least * (1 - _LARGEST_CROSSING) <= price <= most * (1 + _LARGEST_CROSSING)


def _remove_conflicts(expiries: list[ExpiryDensity]) -> list[str]:
    """Remove from the list the expiries that cross a neighbour by too much to repair, and describe each removal.

    Of the two, the one that goes is a suspect one, else one whose quotes are older by over a second, else the one that
    conflicts with more of the others, else the one that is further from the line through the expiries around them.
    """
    findings = []
    while len(expiries) > 1:
        body = np.array([each.lorenz[_BODY] for each in expiries])
        allowed = _LARGEST_CROSSING * body.max(axis=1) + [each.tick for each in expiries]
        crossings = (body[:-1] - body[1:]).max(axis=1)
        i = int((crossings / allowed[:-1]).argmax())
        if crossings[i] <= allowed[i]:
            break
        near, far = expiries[i : i + 2]
        blame = [
            (
                expiries[j].is_suspect,
                expiries[other].as_of - expiries[j].as_of > NS_PER_SECOND,
                ((body[:j] - body[j]).max(axis=1) > allowed[:j]).sum()
                + ((body[j] - body[j + 1 :]).max(axis=1) > allowed[j]).sum(),
                _departure(expiries, body.max(axis=1) ** 2, j, i),
            )
            for j, other in ((i, i + 1), (i + 1, i))
        ]
        removed = expiries.pop(i if blame[0] > blame[1] else i + 1)
        findings.append(
            f"calendar arbitrage: {far.name} is up to {crossings[i] * near.forward:.3g} cheaper than {near.name}, "
            f"so {removed.name} is left out of the surface"
        )
    return findings


def _departure(expiries: Sequence[ExpiryDensity], variances: Floats, judged: int, pair: int) -> float:
    """Return how far an expiry's log variance lies from the line through all but the pair that it is in."""
    others = [j for j in range(len(expiries)) if j not in (pair, pair + 1)]
    if not others:
        return 0.0
    times = np.array([each.settles - each.as_of for each in expiries], np.float64)
    rate = np.interp(times[judged], times[others], (variances / times)[others])
    return abs(float(np.log(variances[judged] / times[judged] / rate)))


def _left_out(names: Sequence[str], reason: str) -> list[str]:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return [f"left out of the surface as {reason}: {', '.join(sorted(names)[:_MOST_NAMED])}{more}"] if names else []


def _is_entry(entry: tuple[Any, Any]) -> bool:
    key, chain = entry
    is_maturity = isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], str) and isinstance(key[1], date)
    return is_maturity and isinstance(chain, Chain | Fit)


def _check_one_underlying(roots: Collection[str], products: ProductTable) -> None:
    underlyings = sorted({products.get(root).underlying for root in roots})
    if len(underlyings) > 1:
        raise SurfaceError(
            f"a surface is of one underlying, but these quotes are of {', '.join(underlyings)}; "
            "choose its roots with only= or --only"
        )


def _check_one_market(years: Mapping[tuple[str, date], float], products: ProductTable) -> None:
    """Refuse maturities, given with their times to settlement, that are of several underlyings or trade dates."""
    _check_one_underlying({root for root, _ in years}, products)
    if not years:
        return
    times = [products.settlement_ns(*key) - round(each * NS_PER_YEAR / 1e6) * 10**6 for key, each in years.items()]
    venue = products.venue(next(iter(years))[0])
    first, last = min(times), max(times)
    if last - first > NS_PER_DAY if venue.is_always_open else venue.trade_date(first) != venue.trade_date(last):
        raise SurfaceError(
            f"a surface is of one moment, but by their expiries and years these chains were quoted on different days, "
            f"from {venue.local(first):%Y-%m-%d %H:%M} to {venue.local(last):%Y-%m-%d %H:%M %Z}"
        )
