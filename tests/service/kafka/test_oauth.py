import time
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from despd_stream.config.kafka import KafkaSettings
from despd_stream.service.kafka import oauth
from despd_stream.service.kafka.oauth import TokenError, TokenProvider
from scripts.deployment import until
from tests.token_server import CLIENT, SECRET, token_server

OAUTH = {"security_protocol": "SASL_SSL", "sasl_mechanism": "OAUTHBEARER"}


@pytest.fixture
def issuer():
    with token_server(seconds=1000) as server:
        yield server


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(ahead=0, monotonic=lambda: time.monotonic() + clock.ahead)
    monkeypatch.setattr(oauth, "time", clock)
    return clock


def asking(issuer, secret=SECRET):
    return TokenProvider(
        KafkaSettings(**OAUTH, token_url=issuer.url, token_scope="kafka", username=CLIENT, password=secret)
    )


async def test_a_token_is_kept_for_half_its_life_and_then_renewed(issuer, clock):
    source = asking(issuer)
    first = await source.token()
    assert [await source.token()] == issuer.tokens == [first]
    assert issuer.forms == [{"grant_type": ["client_credentials"], "scope": ["kafka"]}]
    clock.ahead = 600

    async def is_renewed():
        return await source.token() != first

    await until(is_renewed, "a new token")
    assert len(issuer.tokens) == 2


async def test_an_outage_of_the_issuer_matters_only_once_the_token_has_expired(issuer, clock):
    source = asking(issuer)
    first = await source.token()
    issuer.is_down, clock.ahead = True, 600
    assert await source.token() == first
    clock.ahead = 1000
    with pytest.raises(TokenError, match=f"{issuer.url}: HTTP 503"):
        await source.token()


async def test_a_wrong_secret_is_named_and_not_shown(issuer):
    with pytest.raises(TokenError, match="HTTP 401 invalid_client") as refusal:
        await asking(issuer, "s3cr3t-wrong").token()
    assert "s3cr3t" not in str(refusal.value)


async def test_a_token_file_is_read_afresh_each_time(tmp_path):
    file = tmp_path / "token"
    source = TokenProvider(KafkaSettings(**OAUTH, token_file=file, token_extensions=["logicalCluster=lkc=1"]))
    with pytest.raises(TokenError, match="no token in"):
        await source.token()
    for token in ("first", "second"):
        file.write_text(f"{token}\n")
        assert await source.token() == token
    assert source.extensions() == {"logicalCluster": "lkc=1"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (OAUTH, "either token_url or token_file"),
        (OAUTH | {"token_url": "https://issuer.invalid/token"}, "a username and a password"),
        (OAUTH | {"token_url": "https://id:secret@issuer.invalid"}, "in username and password"),
        ({"token_file": "token"}, "need sasl_mechanism OAUTHBEARER"),
    ],
)
def test_token_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        KafkaSettings(**settings)
