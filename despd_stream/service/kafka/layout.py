"""The topics as a session found them. It cannot go on once they differ."""

from collections.abc import Mapping

from despd_stream.service.kafka.aiokafka_internals import Topic
from despd_stream.service.kafka.connection import KafkaUnavailableError
from despd_stream.service.kafka.topics import Admin


class TopicChangedError(KafkaUnavailableError):
    """What has been read so far is sound, and should be checkpointed before a new session looks at the change."""


class Layout:
    def __init__(self, admin: Admin, topics: Mapping[str, Topic]) -> None:
        self.topics = topics
        self._admin = admin

    async def check(self) -> None:
        found = await self._admin.describe(list(self.topics))
        for name, was in self.topics.items():
            now = found.get(name)
            if now is None or now.id != was.id:
                raise TopicChangedError(f"the topic {name} has been deleted")
            if now.partitions > was.partitions:
                raise TopicChangedError(f"the topic {name} has grown to {now.partitions} partitions")
