"""Real Kafka and Redis servers on free loopback ports, for tests, benchmarks and trying the service by hand.

`python -m scripts.servers` runs both until it is interrupted. `clusters.py` joins several of them.
"""

import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

HOST = "127.0.0.1"
START_SECONDS = 180

_ports_given: set[int] = set()


def free_port() -> int:
    """A port below the range of outgoing connections, which would otherwise take it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with socket.socket() as probe:
            try:
                probe.bind((HOST, port))
            except OSError:
                continue
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def require(command: str, tool: str) -> str:
    """The path of a command that `scripts/install.sh TOOL` provides."""
    path = shutil.which(command)
    if path is None:
        raise RuntimeError(f"{command} is missing: run scripts/install.sh {tool}")
    return path


class Server:
    """A child process that keeps its port and its folder over restarts."""

    ready_line: str

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.address = f"{HOST}:{self.port}"
        self._process: subprocess.Popen[bytes] | None = None

    def command(self) -> list[str]:
        raise NotImplementedError

    def launch(self) -> subprocess.Popen[bytes]:
        """Start without waiting. Does nothing if the server is running."""
        if self._process is None:
            with (self.folder / "server.log").open("wb") as output:
                self._process = subprocess.Popen(self.command(), stdout=output, stderr=output, cwd=self.folder)
        return self._process

    def start(self) -> None:
        """Return once the server is ready."""
        process, log, deadline = self.launch(), self.folder / "server.log", time.monotonic() + START_SECONDS
        while self.ready_line not in log.read_text(errors="replace"):
            if process.poll() is not None or time.monotonic() > deadline:
                self.stop(signal.SIGKILL)
                raise RuntimeError(f"{type(self).__name__} did not start:\n{log.read_text(errors='replace')[-3000:]}")
            time.sleep(0.05)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self._process is not None:
            self._process.send_signal(how)
            self.wake()
            self._process.wait()
            self._process = None

    def silence(self) -> None:
        """Its port still accepts connections, and nothing answers on them."""
        if self._process is not None:
            self._process.send_signal(signal.SIGSTOP)

    def wake(self) -> None:
        if self._process is not None:
            self._process.send_signal(signal.SIGCONT)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)


class Redis(Server):
    """Redis without persistence: it comes back empty unless a client has sent SAVE."""

    ready_line = "Ready to accept connections"

    def __init__(self, folder: Path, options: Sequence[str] = ()) -> None:
        super().__init__(folder)
        self.url = f"redis://{HOST}:{self.port}"
        self._options = options

    def command(self) -> list[str]:
        program = require("redis-server", "redis")
        return [program, "--bind", HOST, "--port", str(self.port), "--save", "", *self._options]


class Kafka(Server):
    """An Apache Kafka node in KRaft mode, by default the only one.

    `listeners` maps further security protocols to their ports, and `properties` adds broker settings.
    """

    ready_line = "Kafka Server started"

    def __init__(
        self, folder: Path, listeners: Mapping[str, int] | None = None, properties: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(folder)
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        for_clients = ",".join(f"{protocol}://{HOST}:{port}" for protocol, port in ports.items())
        self.controller_address = controller = f"{HOST}:{free_port()}"
        self._settings = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{for_clients},CONTROLLER://{controller}",
            "advertised.listeners": for_clients,
            "listener.security.protocol.map": ",".join([*(f"{name}:{name}" for name in ports), "CONTROLLER:PLAINTEXT"]),
            "log.dirs": "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": "1",
            "offsets.topic.num.partitions": "1",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
            "transaction.state.log.num.partitions": "1",
            "log.cleaner.dedupe.buffer.size": str(4 << 20),
            # Tests kill members and the broker itself, and should not wait long for either to be noticed.
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            "broker.heartbeat.interval.ms": "500",
            "broker.session.timeout.ms": "4000",
        }
        self.configure(properties or {})

    def configure(self, properties: Mapping[str, str]) -> None:
        """Change settings, as of the next start."""
        self._settings |= properties
        lines = (f"{name}={value}\n" for name, value in self._settings.items())
        (self.folder / "server.properties").write_text("".join(lines))

    def command(self) -> list[str]:
        return [*_java(), "kafka.Kafka", "server.properties"]

    def launch(self) -> subprocess.Popen[bytes]:
        if not (self.folder / "data").exists():
            self.format()
        return super().launch()

    def add_plugin(self, source: Path) -> None:
        """Compile a Java class for the broker, with the compiler that comes as a module of Java itself."""
        compiler = [*_java(), "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none", "-d", "plugins"]
        jars = os.pathsep.join(map(str, Path(kafka_class_path()).parent.glob("kafka-clients-*.jar")))
        subprocess.run([*compiler, "-cp", jars, source], cwd=self.folder, check=True)

    def format(self, *options: str) -> None:
        tool = [
            *_java(),
            "kafka.tools.StorageTool",
            "format",
            "-t",
            "ZGVzcGQtc3RyZWFtLXRlcw",
            "-c",
            "server.properties",
        ]
        done = subprocess.run([*tool, *options], cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"Kafka's storage could not be formatted:\n{done.stdout}{done.stderr}")


def kafka_class_path() -> str:
    version = ElementTree.parse(Path(__file__).with_name("kafka-pom.xml")).findtext("properties/kafka.version")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    jars = cache / "despd-stream" / f"kafka-{version}"
    if not jars.is_dir():
        raise RuntimeError("Kafka is missing: run scripts/install.sh kafka, or set DESPD_TEST_KAFKA=HOST:PORT")
    return f"{jars}/*"


def _java() -> list[str]:
    quick_start = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", "-Xms64m"]
    return [require("java", "kafka"), *quick_start, "-cp", f"{kafka_class_path()}{os.pathsep}plugins"]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        tempfile.TemporaryDirectory(prefix="despd-servers-") as folder,
        Kafka(Path(folder, "kafka")) as kafka,
        Redis(Path(folder, "redis")) as redis,
    ):
        print(f"despd serve --kafka {kafka.address} --redis {redis.url}", flush=True)
        print(f"export DESPD_TEST_KAFKA={kafka.address} DESPD_TEST_REDIS={redis.url}", flush=True)
        try:
            signal.pause()
        except KeyboardInterrupt:
            print("Stopping Kafka and Redis")


if __name__ == "__main__":
    main()
