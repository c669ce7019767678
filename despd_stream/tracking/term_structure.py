"""The results that are read from an underlying's surface: its constant horizons and its term structure."""

from collections.abc import Sequence

from despd_stream.config.tracking import TrackingSettings
from despd_stream.market.calendar import NS_PER_DAY, to_ns
from despd_stream.market.products import ProductTable
from despd_stream.messages.results import DensityResult, NoFitResult, Result, TermStructureResult
from despd_stream.surface.building import SurfaceError, surface_of_results


def surface_results(
    snapshots: Sequence[DensityResult | NoFitResult], products: ProductTable, settings: TrackingSettings
) -> list[Result]:
    """Return a `horizon` for each constant horizon that the expiries reach, and the term structure of two or more.

    `snapshots` holds the newest result of each maturity of one underlying. A horizon has the same percentiles and
    measures as the newest density. If absurd densities defeat the arithmetic, an empty term structure says so, and
    other underlyings are not affected.
    """
    densities = [each for each in snapshots if isinstance(each, DensityResult)]
    if not densities or (len(densities) == 1 and 365 * densities[0].years < min(settings.horizon_days, default=1e9)):
        return []
    newest = max(densities, key=lambda density: density.as_of)
    try:
        surface = surface_of_results(snapshots, products, settings)
        percentiles, reach = [float(name) for name in newest.percentiles], to_ns(surface.last) - to_ns(surface.as_of)
        horizons = {
            str(days): surface.result(f"{days}d", list(newest.measures) or None, percentiles)
            for days in settings.horizon_days
            if days * NS_PER_DAY <= reach
        }
        return [*horizons.values(), *([surface.term_structure(horizons)] if len(densities) > 1 else [])]
    except SurfaceError:
        return []
    except (ArithmeticError, ValueError) as error:
        underlying = products.get(newest.root).underlying
        failure = TermStructureResult(
            id=f"term_structure:{underlying}:{to_ns(newest.as_of)}",
            as_of=newest.as_of,
            underlying=underlying,
            horizons={},
            calendar_arbitrage=False,
            warnings=[f"the surface could not be computed from these densities: {error!r:.200}"],
        )
        return [failure]
