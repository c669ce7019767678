import httpx
import pytest

from despd_stream.config.web import WebSettings
from despd_stream.market.products import ProductTable
from despd_stream.store.interface import StoreUnavailableError
from despd_stream.store.memory import MemoryStore
from despd_stream.views.web.server import serving


class FallibleView(MemoryStore):
    is_down = False

    async def maturities(self):
        self._answer()
        return await super().maturities()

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
    def serve(feed=None, rulebook=None, **settings):
        return serving(view, WebSettings(**{"port": 0, **settings}), ProductTable(), feed=feed, rulebook=rulebook)

    return serve


@pytest.fixture
async def client(serve):
    async with serve() as url, httpx.AsyncClient(base_url=url, timeout=60, trust_env=False) as client:
        yield client
