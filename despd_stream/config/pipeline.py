"""The `[pipeline]` settings."""

import os
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, field_validator

from despd_stream.measures.names import DEFAULT_MEASURES, parse_measure

MAX_WORKERS = 64


class PipelineSettings(BaseModel):
    """How ticks are cut into snapshots, and what is published of each."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    workers: int = Field(
        default_factory=lambda: min(os.cpu_count() or 1, 4), ge=1, le=MAX_WORKERS, description="Threads that fit."
    )
    interval_ms: int = Field(
        default=250, ge=1, le=3_600_000, description="A maturity is refitted at most once in this much event time."
    )
    idle_seconds: float = Field(
        default=0.5, gt=0, description="Live, an open snapshot is previewed after this long without a tick."
    )
    percentiles: tuple[Annotated[float, Field(gt=0, lt=100)], ...] = Field(
        default=(1, 5, 25, 50, 75, 95, 99), min_length=1, max_length=99, description="Published with each density."
    )
    measures: tuple[str, ...] = Field(
        default=DEFAULT_MEASURES,
        max_length=50,
        description="The measures that are published with each density.",
    )
    memory: bool = Field(
        default=True, description="Let earlier quotes inform each density, as far as they still apply."
    )
    bands: bool = Field(default=True, description="Publish each density's 95% confidence band.")
    quotes_seconds: int = Field(
        default=300, ge=0, le=10**8, description="The first density of each such span carries its quotes; 0 for all."
    )
    fit_deadline_seconds: float = Field(default=10, gt=0, description="A fit that takes longer is started again.")
    # The upper limit keeps a maturity's checkpoint inside one Kafka record.
    max_strikes: int = Field(default=5000, ge=1, le=5000, description="Per maturity; quotes at more are refused.")
    max_maturities: int = Field(default=2000, ge=1, description="Live at once; ticks of more are refused.")

    @field_validator("percentiles")
    @classmethod
    def _not_shares(cls, percentiles: tuple[float, ...]) -> tuple[float, ...]:
        if max(percentiles) < 1:
            raise ValueError("percentiles run from 0 to 100, so write 95 for 0.95")
        return percentiles

    @field_validator("measures")
    @classmethod
    def _known_measures(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            parse_measure(name)
        return tuple(dict.fromkeys(names))

    @property
    def interval_ns(self) -> int:
        return self.interval_ms * 1_000_000
