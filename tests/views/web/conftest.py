import httpx
import pytest

from despd_stream.config.web import WebSettings
from despd_stream.market.products import ProductTable
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.memory import MemoryStore
from despd_stream.views.web.server import serving


class FallibleView(MemoryStore):
    is_down = False

    async def versions(self):
        self._answer()
        return await super().versions()

    async def maturities(self, keys=None):
        self._answer()
        return await super().maturities(keys)

    async def updates(self, after):
        self._answer()
        return await super().updates(after)

    def _answer(self):
        if self.is_down:
            raise StoreUnavailableError("the store is down")


@pytest.fixture
def view():
    return FallibleView()


@pytest.fixture
def serve(view):
    def serve(feed=None, rulebook=None, notice=None, finished=None, store=view, **settings):
        web = WebSettings(**{"port": 0, **settings})
        return serving(store, web, ProductTable(), feed=feed, rulebook=rulebook, notice=notice, finished=finished)

    return serve


@pytest.fixture
async def client(serve):
    async with serve() as url, httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as client:
        yield client
