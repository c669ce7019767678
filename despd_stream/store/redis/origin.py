"""Which results topic Redis has its places in. A topic that was created again has other records at the same offsets."""

from redis.asyncio import Redis

from despd_stream.config.redis import RedisSettings
from despd_stream.store.redis.connection import key_prefix, unavailable_on_failure

_SCRIPT = """
local known = redis.call('GET', KEYS[1])
if known == ARGV[1] then return end
if known then redis.call('DEL', KEYS[2]) end
redis.call('SET', KEYS[1], ARGV[1])
"""


class Origin:
    def __init__(self, client: Redis, settings: RedisSettings) -> None:
        self._script = client.register_script(_SCRIPT)
        self._keys = [f"{key_prefix(settings)}{name}" for name in ("results_topic_id", "places:v1")]

    async def note(self, topic_id: str) -> None:
        """If Redis was written from another topic, take its places away, so that it is rebuilt."""
        with unavailable_on_failure():
            await self._script(self._keys, [topic_id])
