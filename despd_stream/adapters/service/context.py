"""What the parts of the service share, and keep over a reconnection."""

from dataclasses import dataclass, field

from despd_stream.adapters.kafka.connection import Cluster
from despd_stream.adapters.metrics import Metrics
from despd_stream.adapters.redis.writer import RedisWriter
from despd_stream.adapters.service.echoes import Echoes
from despd_stream.adapters.service.health import Health
from despd_stream.adapters.settings import Settings
from despd_stream.market.products import ProductTable


@dataclass(frozen=True)
class Context:
    settings: Settings
    products: ProductTable
    cluster: Cluster
    redis: RedisWriter
    health: Health
    metrics: Metrics
    accept_data_loss: bool
    echoes: Echoes = field(default_factory=Echoes)
