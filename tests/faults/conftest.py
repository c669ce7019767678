import pytest

from despd_stream.sources.synthetic.scenario import Scenario
from scripts.deployment import deploy
from tests.faults.traffic import make_traffic
from tests.faults.trial import run_trial
from tests.servers import QUICK


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the fault tests at full length")
    parser.addoption("--soak", type=int, metavar="FAULTS", help="run the soak, with this many random faults")
    parser.addoption("--soak-seed", type=int, default=0, metavar="N", help="from which the soak draws its faults")


def pytest_configure(config):
    config.addinivalue_line("markers", "full: runs only with --full")
    config.addinivalue_line("markers", "soak: runs only with --soak")


def pytest_collection_modifyitems(config, items):
    unwanted = {name for name in ("full", "soak") if not config.getoption(f"--{name}", default=False)}
    left_out = [item for item in items if any(map(item.get_closest_marker, unwanted))]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def full(request):
    return request.config.getoption("--full", default=False)


@pytest.fixture(scope="session")
def traffic(full, tmp_path_factory):
    scenario = Scenario(strikes=30, steps=130, days=4) if full else Scenario(strikes=30, steps=39, days=2)
    return make_traffic(scenario, tmp_path_factory.mktemp("traffic"))


@pytest.fixture
async def trial(deployment, traffic):
    async with run_trial(deployment, traffic) as trial:
        yield trial


@pytest.fixture
async def outage_trial(own_kafka, own_redis, traffic, tmp_path):
    """A trial on servers that the test may stop."""
    async with deploy(own_kafka.address, own_redis.url, tmp_path, partitions=4) as deployment:
        deployment.environment |= QUICK
        try:
            async with run_trial(deployment, traffic) as trial:
                yield trial
        finally:
            own_kafka.start()
