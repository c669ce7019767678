"""Passwords and TLS, against a real broker and a real Redis that ask for them."""

import subprocess

import pytest

from despd_stream.sources.synthetic.scenario import Scenario
from despd_stream.sources.synthetic.writer import write_stream
from scripts.deployment import deploy, until
from scripts.servers import HOST, Kafka, Redis, free_port, require

PASSWORD = "s3cr3t-right"


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """One self-signed certificate, followed by its key, serves as authority, server and client."""
    folder = tmp_path_factory.mktemp("tls")
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=despd-test -addext subjectAltName=IP:{HOST}".split()
    files = ["-keyout", "key.pem", "-out", "cert.pem"]
    subprocess.run([require("openssl", "openssl"), *request, *files], cwd=folder, check=True, capture_output=True)
    (folder / "both.pem").write_text((folder / "cert.pem").read_text() + (folder / "key.pem").read_text())
    return folder


@pytest.fixture(scope="module")
def broker(certificate, tmp_path_factory):
    ports = {protocol: free_port() for protocol in ("SSL", "SASL_SSL")}
    modules = "org.apache.kafka.common.security"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": certificate / "both.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificate / "cert.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{modules}.plain.PlainLoginModule required user_despd="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{modules}.scram.ScramLoginModule required;",
    }
    server = Kafka(tmp_path_factory.mktemp("secure-kafka"), ports, properties)
    server.format(*(f"--add-scram=SCRAM-SHA-{bits}=[name=despd,password={PASSWORD}]" for bits in (256, 512)))
    server.secure = {protocol: f"{HOST}:{port}" for protocol, port in ports.items()}
    with server:
        yield server


@pytest.fixture
async def secured(broker, certificate, tmp_path):
    """The service gets the TLS ports, and the test looks in through the plain ones."""
    port, cert, key = free_port(), str(certificate / "cert.pem"), str(certificate / "key.pem")
    tls = ["--tls-port", str(port), "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert]
    with Redis(tmp_path / "redis", ["--requirepass", PASSWORD, *tls]) as redis:
        async with deploy(broker.address, f"redis://:{PASSWORD}@{HOST}:{redis.port}", tmp_path, 2) as deployment:
            deployment.environment |= {
                "DESPD_SERVICE__LOG_LEVEL": "debug",
                "DESPD_KAFKA": broker.secure["SASL_SSL"],
                "DESPD_KAFKA__CHECKPOINT_SECONDS": "0.5",
                "DESPD_KAFKA__SECURITY_PROTOCOL": "SASL_SSL",
                "DESPD_KAFKA__USERNAME": "despd",
                "DESPD_KAFKA__PASSWORD": PASSWORD,
                "DESPD_KAFKA__CA_FILE": cert,
                "DESPD_REDIS": f"rediss://{HOST}:{port}",
                "DESPD_REDIS__PASSWORD": PASSWORD,
                "DESPD_REDIS__CA_FILE": cert,
                "DESPD_REDIS__CERT_FILE": cert,
                "DESPD_REDIS__KEY_FILE": key,
            }
            yield deployment


@pytest.fixture(scope="module")
def ticks(tmp_path_factory):
    path = tmp_path_factory.mktemp("ticks") / "synthetic.jsonl"
    write_stream(Scenario(maturities=2, steps=3, step_seconds=1, sell_off=0), path)
    return path


async def everything_said(instance):
    pages = [(await instance.get(path)).text for path in ("/readyz", "/metrics", "/api/v1/maturities")]
    return instance.log() + "".join(pages)


async def test_densities_flow_over_sasl_and_tls_and_no_password_is_shown(secured, broker, certificate, ticks):
    instance = secured.serve(DESPD_KAFKA__SASL_MECHANISM="SCRAM-SHA-512")
    client_certificate = {
        "DESPD_KAFKA": broker.secure["SSL"],
        "DESPD_KAFKA__SECURITY_PROTOCOL": "SSL",
        "DESPD_KAFKA__USERNAME": "",
        "DESPD_KAFKA__PASSWORD": "",
        "DESPD_KAFKA__CERT_FILE": str(certificate / "both.pem"),
    }
    for way in ({}, {"DESPD_KAFKA__SASL_MECHANISM": "SCRAM-SHA-256"}, client_certificate):
        fed = await secured.run("feed", ticks, **way)
        assert fed.returncode == 0, fed.stderr
    await instance.ready()
    await secured.settled()
    assert await secured.redis.scard(secured.key("maturities")) >= 1
    assert "s3cr3t" not in await everything_said(instance)


async def test_wrong_passwords_are_named_as_the_problem_and_not_shown(secured):
    url = secured.environment["DESPD_REDIS"].replace("//", "//default:s3cr3t-wrong@")
    instance = secured.serve(DESPD_KAFKA__PASSWORD="s3cr3t-wrong", DESPD_REDIS=url)

    async def both_refused():
        problems = await instance.problems()
        return problems if "starting" not in (problems["kafka"], problems["redis"]) else None

    problems = await until(both_refused, "both servers to refuse")
    assert "Authentication failed" in problems["kafka"]
    assert "password" in problems["redis"]
    assert "s3cr3t" not in await everything_said(instance)


async def test_servers_with_an_unknown_certificate_are_refused(secured):
    instance = secured.serve(DESPD_KAFKA__CA_FILE="", DESPD_REDIS__CA_FILE="")

    async def both_refused():
        problems = await instance.problems()
        return all("CERTIFICATE_VERIFY_FAILED" in problems[part] for part in ("kafka", "redis"))

    await until(both_refused, "both certificates to be refused")
    assert (await instance.get("/readyz")).status_code == 503


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"DESPD_REDIS": f"rediss://:s3cr3t/with-a-slash@{HOST}:1"}, "Redis URL cannot be read"),
        ({"DESPD_REDIS__CA_FILE": "absent.pem"}, "absent.pem"),
        ({"DESPD_KAFKA__CA_FILE": "absent.pem"}, "absent.pem"),
        ({"DESPD_KAFKA__SECURITY_PROTOCOL": "SSL"}, "needs security_protocol SASL_SSL"),
        ({"DESPD_KAFKA": ""}, "--kafka HOST:PORT"),
    ],
)
async def test_a_bad_setting_ends_the_service_with_one_line_that_holds_no_secret(secured, variables, cause):
    done = await secured.run("serve", "--port", "0", **variables)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert cause in line
    assert "s3cr3t" not in line
