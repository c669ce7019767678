"""The `[redis]` settings."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field, SecretStr


class RedisSettings(BaseModel):
    """How `despd serve` reaches Redis, and how much it keeps there."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    url: SecretStr | None = Field(
        default=None,
        description="redis://[USER:PASSWORD@]HOST:PORT[,...][/DB], or redis+sentinel://HOST:PORT[,...]/NAME.",
    )
    password: SecretStr | None = Field(default=None, description="Used where the URL has none.")
    sentinel_password: SecretStr | None = Field(default=None, description="Where the sentinels have their own.")
    prefix: str = Field(
        default="despd", pattern=r"^[A-Za-z0-9._:-]{1,100}$", description="Keys begin with `{prefix}:`."
    )
    updates_length: int = Field(default=10_000, ge=1, description="Entries kept in the stream of updates.")
    past_densities: bool = Field(default=True, description="Keep earlier densities, here and in the ledger.")
    ca_file: Path | None = Field(default=None, description="PEM authorities to trust in place of the system's.")
    cert_file: Path | None = Field(default=None, description="PEM client certificate, where Redis asks for one.")
    key_file: Path | None = Field(default=None, description="Its PEM key, unless `cert_file` holds it.")
