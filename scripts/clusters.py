"""Kafka and Redis as they are run in production, on free loopback ports.

`python -m scripts.clusters [proxy|sentinel|cluster]` runs three brokers and such a Redis until it is interrupted.
"""

import json
import re
import shutil
import signal
import socket
import socketserver
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from scripts.servers import HOST, START_SECONDS, Kafka, Redis, Server, free_port, require

_REPLICATING = ("--repl-diskless-sync-delay", "0")
# After this long without an answer, the other Redis servers take one for dead.
_DOWN_MILLISECONDS = 2000
_SLOTS = 16_384


class _Group:
    servers: Sequence[Server]

    def start(self) -> None:
        """Start or wake the servers that are not running, and return once the group is whole."""
        for server in self.servers:
            server.launch()
            server.wake()
        for server in self.servers:
            server.start()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for server in self.servers:
            server.stop(signal.SIGKILL)


class KafkaCluster(_Group):
    """Three nodes that are both brokers and controllers. They take Kafka's default time to notice that one is gone."""

    def __init__(self, folder: Path, properties: Mapping[str, str] | None = None) -> None:
        self.nodes = {number: Kafka(folder / f"node-{number}") for number in (1, 2, 3)}
        self.servers = list(self.nodes.values())
        self.address = ",".join(node.address for node in self.servers)
        shared = {
            "controller.quorum.voters": ",".join(f"{n}@{node.controller_address}" for n, node in self.nodes.items()),
            "min.insync.replicas": "2",
            "offsets.topic.replication.factor": "3",
            "transaction.state.log.replication.factor": "3",
            "transaction.state.log.min.isr": "2",
            "broker.heartbeat.interval.ms": "2000",
            "broker.session.timeout.ms": "9000",
            **(properties or {}),
        }
        for number, node in self.nodes.items():
            node.configure({**shared, "node.id": str(number)})
        first, *others = self.nodes.values()
        first.format()
        # Quicker than a JVM for each. A folder that has no id is given one when its node starts.
        for number, node in enumerate(others, 2):
            meta = shutil.copytree(first.folder / "data", node.folder / "data") / "meta.properties"
            text = re.sub(r"directory.id=.*\n", "", meta.read_text())
            meta.write_text(text.replace("node.id=1", f"node.id={number}"))

    def controller(self) -> Kafka:
        files = (node.folder / "data/__cluster_metadata-0/quorum-state" for node in self.servers)
        states = [json.loads(file.read_text()) for file in files]
        elected = [state for state in states if state["leaderId"] in self.nodes]
        return self.nodes[max(elected, key=lambda state: state["leaderEpoch"])["leaderId"]]


class _Proxy(socketserver.ThreadingTCPServer):
    """One address for whichever server is `target`. Connections stay with the server that they were opened to."""

    daemon_threads = True

    def __init__(self, target: Server) -> None:
        super().__init__((HOST, free_port()), socketserver.BaseRequestHandler)
        self.target = target
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, client: Any, _: Any) -> None:
        with suppress(OSError), socket.create_connection((HOST, self.target.port)) as server:
            threading.Thread(target=_copy, args=(server, client), daemon=True).start()
            _copy(client, server)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


class ReplicatedRedis(_Group):
    """A `primary` and its `replica`, which clients find through `url`."""

    url: str
    primary: Redis
    replica: Redis

    def promote(self) -> None:
        """Make the replica take over from a primary that is alive, as for maintenance."""
        raise NotImplementedError

    def await_takeover(self) -> None:
        """Return once the replica has become the primary."""
        _wait(lambda: command(self.replica, "ROLE")[0] == "master", "the replica to take over")
        self.primary, self.replica = self.replica, self.primary

    def _await_replication(self) -> None:
        def is_replicating() -> bool:
            if command(self.primary, "ROLE")[0] != "master" and command(self.replica, "ROLE")[0] == "master":
                self.primary, self.replica = self.replica, self.primary
            return bool(command(self.replica, "ROLE")[2:4] == [self.primary.port, "connected"])

        _wait(is_replicating, "the replica to follow")


class ProxiedRedis(ReplicatedRedis):
    """As hosted services have it: the address stays, and leads to another server after a failover."""

    def __init__(self, folder: Path) -> None:
        self.servers = self.primary, self.replica = [Redis(folder / name, _REPLICATING) for name in "ab"]
        self._proxy = _Proxy(self.primary)
        self.url = f"redis://{HOST}:{self._proxy.server_address[1]}"

    def start(self) -> None:
        super().start()
        command(self.replica, "REPLICAOF", HOST, self.primary.port)
        self._await_replication()

    def promote(self) -> None:
        self.await_takeover()
        command(self.replica, "REPLICAOF", HOST, self.primary.port)

    def await_takeover(self) -> None:
        command(self.replica, "REPLICAOF", "NO", "ONE")
        self._proxy.target = self.replica
        super().await_takeover()

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._proxy.shutdown()
        self._proxy.server_close()


class Sentinel(Server):
    ready_line = "+monitor"

    def __init__(self, folder: Path, name: str, primary: Redis) -> None:
        super().__init__(folder)
        (folder / "sentinel.conf").write_text(
            f"sentinel monitor {name} {HOST} {primary.port} 2\n"
            f"sentinel down-after-milliseconds {name} {_DOWN_MILLISECONDS}\n"
            f"sentinel failover-timeout {name} {2 * _DOWN_MILLISECONDS}\n"
        )

    def command(self) -> list[str]:
        program = require("redis-server", "redis")
        return [program, "sentinel.conf", "--sentinel", "--bind", HOST, "--port", str(self.port)]


class SentinelRedis(ReplicatedRedis):
    """Watched by three sentinels."""

    name = "densities"

    def __init__(self, folder: Path) -> None:
        self.primary, self.replica = (Redis(folder / name, _REPLICATING) for name in "ab")
        self.sentinels = [Sentinel(folder / f"sentinel-{number}", self.name, self.primary) for number in range(3)]
        self.servers = [self.primary, self.replica, *self.sentinels]
        self.url = f"redis+sentinel://{','.join(each.address for each in self.sentinels)}/{self.name}"

    def start(self) -> None:
        for server in (self.primary, self.replica):
            server.wake()
            server.start()
        # The sentinels would see to this too, but later. They also close connections whenever they change a role.
        _wait(self._point_replica, "the replica to take its primary")
        self._await_replication()
        super().start()
        _wait(lambda: all(map(self._knows_all, self.sentinels)), "the sentinels to agree")

    def promote(self) -> None:
        _wait(lambda: command(self.sentinels[-1], "SENTINEL", "FAILOVER", self.name), "a sentinel to fail over")
        self.await_takeover()

    def _point_replica(self) -> bool:
        if command(self.primary, "ROLE")[0] == "master":
            command(self.replica, "REPLICAOF", HOST, self.primary.port)
        return True

    def _knows_all(self, sentinel: Sentinel) -> bool:
        primary = command(sentinel, "SENTINEL", "MASTER", self.name)
        replicas = command(sentinel, "SENTINEL", "REPLICAS", self.name)
        seen = primary["port"], primary["flags"], primary["num-other-sentinels"], [each["flags"] for each in replicas]
        return seen == (str(self.primary.port), "master", "2", ["slave"])


class ClusteredRedis(ReplicatedRedis):
    """Three shards, each with a replica. `primary` and `replica` are those of the shard chosen by `focus`."""

    def __init__(self, folder: Path) -> None:
        self._buses = [free_port() for _ in range(6)]
        options = [*_REPLICATING, "--cluster-enabled", "yes", "--cluster-node-timeout", str(_DOWN_MILLISECONDS)]
        self.servers = nodes = [
            Redis(folder / f"node-{number}", [*options, "--cluster-port", str(bus)])
            for number, bus in enumerate(self._buses)
        ]
        self._shards = list(zip(nodes[:3], nodes[3:], strict=True))
        self.primary, self.replica = self._shards[0]
        self.url = f"redis://{','.join(node.address for node in nodes[:3])}"

    def start(self) -> None:
        super().start()
        if not command(self.primary, "CLUSTER", "SLOTS"):
            self._form()
        self._await_replication()
        _wait(lambda: all(map(self._knows_all, self.servers)), "the cluster to be whole")

    def focus(self, key: str) -> None:
        self.primary, self.replica = self._shards[command(self.primary, "CLUSTER", "KEYSLOT", key) * 3 // _SLOTS]
        self._await_replication()

    def promote(self) -> None:
        command(self.replica, "CLUSTER", "FAILOVER")
        self.await_takeover()

    def _form(self) -> None:
        for number, (primary, _) in enumerate(self._shards):
            slots = [slot for slot in range(_SLOTS) if slot * 3 // _SLOTS == number]
            command(primary, "CLUSTER", "ADDSLOTS", *slots)
        for number, node in enumerate(self.servers):
            command(node, "CLUSTER", "SET-CONFIG-EPOCH", number + 1)
        for number, node in enumerate(self.servers):
            for other, bus in zip(self.servers[:number], self._buses, strict=False):
                command(node, "CLUSTER", "MEET", HOST, other.port, bus)
        for primary, replica in self._shards:
            name = command(primary, "CLUSTER", "MYID")
            _wait(lambda name=name, node=replica: command(node, "CLUSTER", "REPLICATE", name), "the nodes to meet")

    def _knows_all(self, node: Server) -> bool:
        nodes = command(node, "CLUSTER", "NODES")
        is_whole = nodes.count("slave") == nodes.count("master") == 3 and "fail" not in nodes
        return is_whole and "cluster_state:ok" in command(node, "CLUSTER", "INFO")


REPLICATED = {"proxy": ProxiedRedis, "sentinel": SentinelRedis, "cluster": ClusteredRedis}


def command(server: Server, *words: object) -> Any:
    """A Redis server's reply, as it gives it."""
    options = {"protocol": 3, "decode_responses": True, "socket_timeout": 10, "retry": Retry(NoBackoff(), 0)}
    connection = redis.Connection(host=HOST, port=server.port, **options)
    try:
        connection.send_command(*words)
        return connection.read_response()
    finally:
        connection.disconnect()


def _wait(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        with suppress(redis.RedisError):
            if condition():
                return
        time.sleep(0.1)
    raise TimeoutError(f"gave up waiting for {what}")


def main(kind: str = "sentinel") -> None:
    if kind not in REPLICATED:
        sys.exit(f"Unknown kind of Redis '{kind}': choose from {', '.join(REPLICATED)}.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        tempfile.TemporaryDirectory(prefix="despd-clusters-") as folder,
        KafkaCluster(Path(folder, "kafka")) as kafka,
        REPLICATED[kind](Path(folder, "redis")) as replicated,
    ):
        print(f"despd serve --kafka {kafka.address} --redis {replicated.url}", flush=True)
        try:
            signal.pause()
        except KeyboardInterrupt:
            print("Stopping Kafka and Redis")


if __name__ == "__main__":
    main(*sys.argv[1:2])
