"""The services of docker-compose.yml as local processes, with only addresses and paths changed."""

import os
import re
import shutil
import sys
from pathlib import Path

import yaml

from scripts.servers import HOST, Kafka, Server, require

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]

_VARIABLE = re.compile(r"\$\{(\w+):-[^}]*\}")
_ADDRESS = re.compile(r"(?:kafka|redis|despd|live|127\.0\.0\.1|(?<=//)):(\d{4,5})\b")


def mounts(service):
    """The files of the repository that a service mounts, by their place in the container."""
    pairs = (volume.split(":")[:2] for volume in SERVICES[service]["volumes"] if volume.startswith("./"))
    return {target: ROOT / source for source, target in pairs}


class Stack:
    def __init__(self, folder, ports):
        """`ports` maps each port that a container listens on to a free local one."""
        self.folder, self.ports = folder, ports

    def localise(self, text):
        return _ADDRESS.sub(lambda address: f"{HOST}:{self.ports[int(address[1])]}", text).replace("0.0.0.0", HOST)

    def kafka(self):
        """The image turns KAFKA_A_B into the broker's setting a.b."""
        variables = SERVICES["kafka"]["environment"] | {"KAFKA_LOG_DIRS": "data"}
        properties = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): self.localise(value)
            for name, value in variables.items()
        }
        return Kafka(self.folder / "kafka", properties=properties)

    def despd_command(self, service, **shell):
        """`shell` must have every variable that the file takes from there, so that no default reaches a vendor."""

        def local(text):
            return _VARIABLE.sub(lambda variable: shell[variable[1]], self.localise(text))

        variables = {name: local(value) for name, value in SERVICES[service]["environment"].items()}
        if "DESPD_PORT" in variables:
            variables["DESPD_PORT"] = self.ports[int(variables["DESPD_PORT"])]
        arguments = SERVICES[service]["command"]
        if isinstance(arguments, str):
            arguments = local(arguments.replace("--port 8001", f"--port {self.ports[8001]}")).split()
        for target, source in mounts(service).items():
            arguments = [argument.replace(target, str(source)) for argument in arguments]
        unset = [f"-u{name}" for name in os.environ if name.startswith("DESPD_")]
        assignments = [f"{name}={value}" for name, value in variables.items()]
        return ["env", *unset, *assignments, sys.executable, "-m", "despd_stream", *arguments]

    def despd(self, webhook):
        command = self.despd_command("despd")
        command.insert(command.index(sys.executable), f"DESPD_WEBHOOK__URL={webhook}")
        return _Process(self.folder / "despd", command)

    def live(self, **shell):
        return _Process(self.folder / "live", self.despd_command("live", **shell))

    def despd_health_check(self, service="despd"):
        _, _python, *arguments = SERVICES[service]["healthcheck"]["test"]
        return [sys.executable, *map(self.localise, arguments)]

    def prometheus(self):
        folder = shutil.copytree(mounts("prometheus")["/etc/prometheus"], self.folder / "prometheus")
        configuration = yaml.safe_load(self.localise((folder / "prometheus.yml").read_text()))
        configuration["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
        (folder / "prometheus.yml").write_text(yaml.safe_dump(configuration))
        options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        command = [require("prometheus", "prometheus"), *options, f"--web.listen-address={HOST}:{self.ports[9090]}"]
        return _Process(folder, command, "Server is ready to receive web requests")


class _Process(Server):
    def __init__(self, folder, command, ready_line=""):
        super().__init__(folder)
        self._command, self.ready_line = command, ready_line

    def command(self):
        return self._command
