"""The `[kafka]` settings."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator, model_validator

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,200}$")]


class KafkaSettings(BaseModel):
    """How to reach Kafka, and the names of the topics and the consumer group."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    servers: str | None = Field(default=None, description="Brokers to start from, as HOST:PORT with commas between.")
    group: Name = Field(default="despd", description="The consumer group that instances share.")
    quotes_topic: Name = Field(default="despd.quotes", description="Events in.")
    results_topic: Name = Field(default="despd.results", description="Results out.")
    dead_letters_topic: Name = Field(default="despd.dead-letters", description="Refused input, with the reasons.")
    checkpoints_topic: Name = Field(default="despd.checkpoints", description="Each partition's state; compacted.")
    ledger_topic: Name = Field(default="despd.ledger", description="Results that outlive retention; compacted.")
    partitions: int = Field(default=12, ge=1, description="Partitions of the quotes topic, if it has to be created.")
    replication_factor: int | None = Field(
        default=None, ge=1, description="Of created topics; by default 3, or all that a smaller cluster has."
    )
    checkpoint_seconds: float = Field(default=10, gt=0, description="Time between a partition's checkpoints.")
    session_timeout_seconds: float = Field(
        default=10, ge=1, description="A silent instance loses its partitions after this long."
    )
    timeout_seconds: float = Field(default=30, ge=1, description="Reconnect when Kafka takes this long to answer.")
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = Field(
        default="PLAINTEXT", description="As in Kafka's own clients."
    )
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = Field(
        default="PLAIN", description="How the client is authenticated."
    )
    username: str | None = Field(default=None, description="For SASL; with `token_url`, the client's id.")
    password: SecretStr | None = Field(default=None, description="For SASL; with `token_url`, the client's secret.")
    token_url: str | None = Field(default=None, description="For OAUTHBEARER: where client credentials get a token.")
    token_scope: str | None = Field(default=None, description="The scope to ask for there.")
    token_file: Path | None = Field(default=None, description="Or a file in which another program keeps a token.")
    token_extensions: tuple[str, ...] = Field(default=(), description="SASL extensions, each as NAME=VALUE.")
    ca_file: Path | None = Field(default=None, description="PEM authorities to trust in place of the system's.")
    cert_file: Path | None = Field(default=None, description="PEM client certificate, where brokers ask for one.")
    key_file: Path | None = Field(default=None, description="Its PEM key, unless `cert_file` holds it.")

    @field_validator("servers")
    @classmethod
    def _addresses_have_ports(cls, servers: str | None) -> str | None:
        for address in [] if servers is None else servers.split(","):
            host, _, port = address.strip().rpartition(":")
            if not host or "/" in host or "@" in host or not port.isdecimal() or not 0 < int(port) < 65536:
                raise ValueError("should be HOST:PORT, or several with commas between")
        return servers

    @field_validator("token_url")
    @classmethod
    def _is_a_web_address(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[^\s@/]+(/\S*)?", url):
            raise ValueError("should be https://HOST/PATH; give the client's id and secret in username and password")
        return url

    @field_validator("token_extensions")
    @classmethod
    def _extensions_have_values(cls, extensions: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[A-Za-z]+=[ -~]+", extension) for extension in extensions):
            raise ValueError("should be NAME=VALUE, where NAME has only letters")
        return extensions

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        sasl = self.security_protocol.startswith("SASL")
        if sasl and self.sasl_mechanism == "OAUTHBEARER":
            if bool(self.token_url) == bool(self.token_file):
                raise ValueError("OAUTHBEARER needs either token_url or token_file")
        elif self.token_url or self.token_file or self.token_scope or self.token_extensions:
            raise ValueError("token settings need sasl_mechanism OAUTHBEARER and security_protocol SASL_SSL")
        if sasl and not (self.token_file or (self.username and self.password)):
            raise ValueError(f"{self.security_protocol} needs a username and a password")
        if not sasl and (self.username or self.password):
            raise ValueError("a username or password needs security_protocol SASL_SSL or SASL_PLAINTEXT")
        if not self.security_protocol.endswith("SSL") and (self.ca_file or self.cert_file or self.key_file):
            raise ValueError("certificate files need security_protocol SSL or SASL_SSL")
        topics = [value for name, value in self if name.endswith("_topic")]
        if len(set(topics)) < len(topics):
            raise ValueError("two topics have the same name; each topic needs a name of its own")
        return self
