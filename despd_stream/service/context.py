"""The objects that all parts of the service share, and that outlast a reconnection to Kafka."""

from dataclasses import dataclass, field

from despd_stream.config.loading import Settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.market.products import ProductTable
from despd_stream.monitoring.metrics import Metrics
from despd_stream.service.health import Health
from despd_stream.service.kafka.connection import Cluster
from despd_stream.service.ledger import ResultCache
from despd_stream.store.redis.writer import RedisWriter


@dataclass(frozen=True)
class Context:
    """The settings, clients and monitors of one `despd serve` process."""

    settings: Settings
    products: ProductTable
    cluster: Cluster
    redis: RedisWriter
    health: Health
    metrics: Metrics
    accept_data_loss: bool
    rulebook: Rulebook
    result_cache: ResultCache = field(default_factory=ResultCache)
