import os
import signal
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from despd_stream import jit

pytest_plugins = ["tests.servers"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Compile before the first test, so that the tests and the processes that they start run the machine code."""
    jit.compile_all()
    # Under nohup, the commands that the tests start would inherit an ignored SIGHUP. A handler is not inherited.
    if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test` runs two processes. The fault tests keep to one of them, as do the tests of any other file."""
    for item in items:
        file = item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group("faults" if file.startswith("tests/faults/") else file))


@pytest.fixture(autouse=True)
def _state_folder_of_its_own(tmp_path_factory, monkeypatch):
    """Keep every test away from the state that the user's own `despd live` has saved, and from other tests' state."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state" / uuid.uuid4().hex))


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DESPD_REAL_DATA")
    if not folder:
        pytest.skip("DESPD_REAL_DATA does not name the folder of real quote files")
    return Path(folder)
