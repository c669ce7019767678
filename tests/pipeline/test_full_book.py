import pytest

from tests.pipeline.harness import Harness, chain, event


@pytest.mark.parametrize(("limit", "status"), [(30, "degraded"), (5000, "ok")])
async def test_the_density_of_a_book_that_has_refused_strikes_is_degraded_and_says_why(limit, status):
    async with Harness(max_strikes=limit) as harness:
        await harness.send([*chain(0), event("heartbeat", 2)])
    (density,) = harness.of("density")
    assert density.status == status
    assert any("max_strikes" in warning for warning in density.warnings) == (status == "degraded")
