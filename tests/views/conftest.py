import pytest

from tests.views.browser import chromium


@pytest.fixture
async def new_page():
    async with chromium() as new_page:
        yield new_page


@pytest.fixture
async def page(new_page):
    return await new_page()
