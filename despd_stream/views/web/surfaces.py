"""The routes that answer for any date, from an underlying's surface."""

import asyncio
import time
from dataclasses import dataclass, field

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from despd_stream.config.tracking import TrackingSettings
from despd_stream.estimator.density import Density
from despd_stream.measures.horizons import HorizonError
from despd_stream.messages.results import DensityResult, HorizonResult, NoFitResult
from despd_stream.store.interface import LatestResults, Store
from despd_stream.surface.building import SurfaceError, surface_of_results
from despd_stream.surface.surface import Surface
from despd_stream.views.smile import measures_of
from despd_stream.views.web import queries
from despd_stream.views.web.changes import ChangeReader
from despd_stream.views.web.responses import json_response
from despd_stream.views.web.status import StatusJudge

# However many ask, and however fast the densities come, a surface is built at most this often.
_FRESH_SECONDS = 1.0
_HORIZONS_CACHED = 100


@dataclass
class _BuiltSurface:
    """A surface, the results that it was built from, and the horizons that have been read from it."""

    surface: Surface
    maturities: list[LatestResults]
    built_at: float
    horizons: dict[str, HorizonResult] = field(default_factory=dict)


class SurfaceApi:
    """Builds a surface from the store's newest densities when it is asked for, and shares it among all who ask."""

    def __init__(self, store: Store, judge: StatusJudge, settings: TrackingSettings) -> None:
        self._store, self._judge, self._settings = store, judge, settings
        self._changes = ChangeReader(store)
        self._built: dict[str, _BuiltSurface] = {}
        self._lock = asyncio.Lock()

    def routes(self) -> list[Route]:
        return [
            Route("/api/v1/surfaces/{underlying}/density", self.density),
            Route("/api/v1/surfaces/{underlying}/probability", self.probability),
            Route("/api/v1/surfaces/{underlying}/measures", self.measures),
            Route("/api/v1/surfaces/{underlying}/moves", self.moves),
            Route("/dashboard/surface", self.for_page),
        ]

    async def density(self, request: Request) -> Response:
        state, result = await self._horizon(queries.parse(queries.HorizonQuery, request))
        return json_response(result, headers={"Despd-State": state})

    async def probability(self, request: Request) -> Response:
        query = queries.parse(queries.HorizonProbabilityQuery, request)
        state, result = await self._horizon(query)
        chance = await asyncio.to_thread(lambda: Density.from_message(result).probability(query.above, query.below))
        return _answer(result, state, {"above": query.above, "below": query.below, "probability": chance})

    async def measures(self, request: Request) -> Response:
        query = queries.parse(queries.HorizonMeasuresQuery, request)
        state, result = await self._horizon(query)
        values, _ = await asyncio.to_thread(measures_of, result, query.name or list(result.measures))
        return _answer(result, state, {"measures": values})

    async def moves(self, request: Request) -> Response:
        built = await self._surface(queries.parse(queries.SurfaceQuery, request).underlying)
        return json_response(self._moves(built))

    async def for_page(self, request: Request) -> Response:
        """Answer the dashboard with the moves and one horizon's density, or with an `error` for what is missing."""
        query, answer = queries.parse(queries.HorizonQuery, request), {}
        try:
            answer = self._moves(await self._surface(query.underlying))
            _, answer["density"] = await self._horizon(query)
        except HTTPException as error:
            answer["error"] = error.detail
        return json_response(answer)

    def _moves(self, built: _BuiltSurface) -> dict[str, object]:
        surface = built.surface
        state = self._state(built, "degraded" if surface.warnings else "ok")
        answer = {"underlying": surface.underlying, "moves": surface.priced_moves, "as_of": surface.as_of}
        return answer | {"state": state, "warnings": surface.warnings}

    async def _horizon(self, query: queries.HorizonQuery) -> tuple[str, HorizonResult]:
        built = await self._surface(query.underlying)
        if (result := built.horizons.get(query.horizon)) is None:
            try:
                result = await asyncio.to_thread(built.surface.result, query.horizon)
            except HorizonError as error:
                raise HTTPException(400, str(error)) from None
            if len(built.horizons) < _HORIZONS_CACHED:
                built.horizons[query.horizon] = result
        return self._state(built, result.status), result

    def _state(self, built: _BuiltSurface, status: str) -> str:
        """Return `status` while any maturity behind the surface is current, and otherwise "stale"."""
        statuses = self._judge.statuses(list(self._changes.maturities.values()), built.maturities)
        return status if any(each.state in ("ok", "degraded") for each in statuses) else "stale"

    async def _surface(self, underlying: str) -> _BuiltSurface:
        products = self._judge.products
        async with self._lock:
            built = self._built.get(underlying)
            if built and time.monotonic() - built.built_at < _FRESH_SECONDS:
                return built
            await self._changes.read()
            every = [each for _, each in sorted(self._changes.maturities.items())]
            # A replay may settle maturities long after its last quotes. At that time they were still open.
            quoted = [each.latest.as_of for each in every if each.latest]
            trading = [each for each in every if not each.closed or (quoted and each.closed.as_of > max(quoted))]
            names = {each.root: products.get(each.root).underlying for each in trading}
            maturities = [each for each in trading if names[each.root].upper() == underlying]
            if not maturities:
                self._built.pop(underlying, None)
                held = ", ".join(sorted(set(names.values())))
                others = f"the underlyings with open maturities are {held}" if held else "no maturity is open"
                raise HTTPException(404, f"there is no surface of {underlying}: {others}")
            if not built or built.maturities != maturities:
                built = self._built[underlying] = await self._build(maturities)
            return built

    async def _build(self, maturities: list[LatestResults]) -> _BuiltSurface:
        results: list[DensityResult | NoFitResult] = [each.no_fit for each in maturities if each.no_fit]
        results += await self._store.densities([(each.root, each.expiry) for each in maturities if not each.no_fit])
        try:
            surface = await asyncio.to_thread(surface_of_results, results, self._judge.products, self._settings)
        except SurfaceError as error:
            raise HTTPException(404, str(error)) from None
        return _BuiltSurface(surface, maturities, time.monotonic())


def _answer(result: HorizonResult, state: str, found: dict[str, object]) -> Response:
    asked = {"underlying": result.underlying, "horizon": result.horizon, "ends": result.ends}
    basis = {"as_of": result.as_of, "state": state, "warnings": result.warnings, "rests_on": result.rests_on}
    return json_response(asked | found | basis)
