"""A broker as hosted services run it: with a policy for topics, access lists, tokens and default session limits."""

from pathlib import Path

import pytest
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.admin import CreateAclsRequest

from scripts.deployment import deploy, until
from scripts.servers import HOST, Kafka, free_port
from tests.faults import brokers
from tests.faults.trial import run_trial
from tests.token_server import CLIENT, SECRET, make_token, token_server

pytestmark = pytest.mark.full

MEBIBYTE = 1 << 20


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    port = free_port()
    properties = {
        "create.topic.policy.class.name": "TopicPolicy",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
        "group.min.session.timeout.ms": "6000",
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.sasl_plaintext.oauthbearer.sasl.jaas.config": (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker";'
        ),
        # The broker then closes each connection once its token has expired.
        "listener.name.sasl_plaintext.oauthbearer.connections.max.reauth.ms": "3600000",
    }
    server = Kafka(tmp_path_factory.mktemp("hosted"), {"SASL_PLAINTEXT": port}, properties)
    server.add_plugin(Path(__file__).with_name("TopicPolicy.java"))
    server.by_token = {
        "DESPD_KAFKA": f"{HOST}:{port}",
        "DESPD_KAFKA__SECURITY_PROTOCOL": "SASL_PLAINTEXT",
        "DESPD_KAFKA__SASL_MECHANISM": "OAUTHBEARER",
    }
    with server:
        yield server


@pytest.fixture
async def deployment(broker, redis_url, tmp_path):
    (broker.folder / "floors.txt").write_text("")
    async with deploy(broker.address, redis_url, tmp_path, partitions=4) as deployment:
        deployment.environment["DESPD_KAFKA__CHECKPOINT_SECONDS"] = "0.5"
        yield deployment


async def own_settings(deployment, topic):
    async with deployment.admin() as admin:
        (response,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, deployment.topic(topic))])
    set_on_the_topic = 1
    return {name: value for name, value, _, source, *_ in response.resources[0][-1] if source == set_on_the_topic}


@pytest.mark.parametrize(
    ("floors", "expected"),
    [
        (f"segment.bytes {50 * MEBIBYTE}\nsegment.ms 14400000", (str(50 * MEBIBYTE), "14400000")),
        ("segment.bytes forbidden\nsegment.ms forbidden\nmin.cleanable.dirty.ratio forbidden", (None, None)),
    ],
    ids=["floors", "forbidden"],
)
async def test_topics_get_the_best_settings_that_the_policy_allows(deployment, broker, floors, expected):
    (broker.folder / "floors.txt").write_text(floors)
    instance = deployment.serve()
    await instance.ready()
    for topic in ("checkpoints", "ledger"):
        settings = await own_settings(deployment, topic)
        assert (settings.get("segment.bytes"), settings.get("segment.ms")) == expected
        assert settings["cleanup.policy"] == "compact"
    assert ("recovery will take longer" in instance.log()) == (expected == (None, None))


async def test_state_is_never_put_on_a_topic_that_may_not_be_compacted(deployment, broker):
    (broker.folder / "floors.txt").write_text("cleanup.policy forbidden")
    instance = deployment.serve()
    await until(lambda: "cleanup.policy may not be compact" in instance.log(), "the refusal to be logged")
    assert "cannot be created" in (await instance.problems())["kafka"]


async def test_a_setting_that_cannot_be_checked_is_said_to_be_so(deployment, broker):
    ledger = deployment.topic("ledger")
    async with deployment.admin() as admin:
        await admin.create_topics([NewTopic(ledger, 1, 1)])
    topic, literal, everything, describe_configs, deny, allow = 2, 3, 2, 10, 2, 3
    for right in ((everything, allow), (describe_configs, deny)):
        created = await brokers.ask(broker, CreateAclsRequest(topic, ledger, literal, "User:ANONYMOUS", "*", *right))
        assert created["creation_responses"][0]["error_code"] == 0
    instance = deployment.serve()
    await instance.ready()
    assert f"cannot check that {ledger} has cleanup.policy=compact" in instance.log()


async def test_a_session_timeout_that_the_broker_refuses_is_named(deployment):
    instance = deployment.serve(DESPD_KAFKA__SESSION_TIMEOUT_SECONDS="3")
    await until(lambda: "refuse kafka.session_timeout_seconds = 3" in instance.log(), "the setting to be named")
    assert (await instance.get("/readyz")).status_code == 503


async def test_the_service_outlives_its_tokens_and_shows_none(deployment, broker, traffic):
    with token_server(seconds=6) as issuer:
        credentials = {"TOKEN_URL": issuer.url, "USERNAME": CLIENT, "PASSWORD": SECRET}
        variables = broker.by_token | {f"DESPD_KAFKA__{name}": value for name, value in credentials.items()}
        async with run_trial(deployment, traffic) as trial:
            instance = await trial.start(**variables, DESPD_SERVICE__LOG_LEVEL="debug")
            await trial.send(0.9, seconds=20)
            await trial.finish()
    assert len(issuer.tokens) > 3
    assert not [secret for secret in (SECRET, *issuer.tokens) if secret in instance.log()]
    assert instance.log().count('"restored"') == 1, "an expired token ended the session"


async def test_feed_takes_a_token_from_a_file_and_names_one_that_is_refused(deployment, broker, traffic, tmp_path):
    file = tmp_path / "token"
    variables = broker.by_token | {"DESPD_KAFKA__TOKEN_FILE": str(file)}
    file.write_text(make_token(-0.5))
    refused = await deployment.run("feed", traffic.file, **variables)
    assert refused.returncode == 1
    assert "token" in refused.stderr
    file.write_text(make_token(3600) + "\n")
    fed = await deployment.run("feed", traffic.file, **variables)
    assert fed.returncode == 0, fed.stderr
