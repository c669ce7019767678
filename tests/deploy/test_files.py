"""What can be checked of the deployment without running anything."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from despd_stream.config.loading import load_settings
from despd_stream.config.tracking import DEFAULT_RULES
from scripts.servers import require
from tests.deploy.compose import ROOT, SERVICES, mounts

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
RULE_TESTS = sorted(Path(__file__).parent.glob("*.yml"))


def run(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_compose_accepts_the_file():
    is_plugin = shutil.which("docker") and not shutil.which("docker-compose")
    compose = ["docker", "compose"] if is_plugin else [require("docker-compose", "compose")]
    services = run(*compose, "--profile", "live", "--profile", "synthetic", "config", "--services").split()
    assert sorted(services) == ["despd", "feeder", "grafana", "kafka", "live", "prometheus", "redis"]


def test_no_profile_mixes_synthetic_and_live_quotes():
    assert set(SERVICES["feeder"]["profiles"]).isdisjoint(SERVICES["live"]["profiles"])


def test_images_are_pinned_to_a_release():
    images = [service["image"] for service in SERVICES.values() if "image" in service]
    images += re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    assert [image for image in images if not re.search(r":v?\d+\.\d+\.\d+", image)] == []


@pytest.mark.parametrize("name", sorted(SERVICES.keys() - {"feeder"}))
def test_each_server_has_a_health_check_its_files_and_ports_on_loopback_only(name):
    assert SERVICES[name]["healthcheck"]["test"]
    assert all(port.startswith("127.0.0.1:") for port in SERVICES[name]["ports"])
    assert all(source.exists() for source in mounts(name).values())


def test_image_copies_only_files_in_its_context_and_does_not_run_as_root():
    sources = " ".join(re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.MULTILINE)).split()
    admitted = re.findall(r"^!(\S+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sorted(sources) == sorted(admitted)
    assert [source for source in sources if not (ROOT / source).exists()] == []
    assert int(re.findall(r"^USER (\S+)", DOCKERFILE, re.MULTILINE)[-1]) > 0


def test_image_listens_beyond_its_own_loopback():
    assert re.search(r"^ENV .*\bDESPD_HOST=0\.0\.0\.0", DOCKERFILE, re.MULTILINE)


def test_service_is_given_longer_to_stop_than_it_takes():
    settings = load_settings(mounts("despd")["/etc/despd"] / "despd.toml")
    assert int(SERVICES["despd"]["stop_grace_period"].removesuffix("s")) > settings.service.shutdown_seconds


@pytest.mark.parametrize("name", ["despd", "live"])
def test_configuration_is_mounted_as_a_folder_so_that_a_replaced_file_is_seen(name):
    assert [source.is_dir() for source in mounts(name).values()] == [True]


def test_example_configuration_begins_with_the_default_rules():
    rules = load_settings(ROOT / "deploy/despd.toml").tracking.rules[: len(DEFAULT_RULES)]
    assert [rule.model_dump() for rule in rules] == [rule.model_dump() for rule in DEFAULT_RULES]


def test_promtool_accepts_the_configuration_and_its_rules():
    assert "rules found" in run(
        require("promtool", "prometheus"), "check", "config", "deploy/prometheus/prometheus.yml"
    )


@pytest.mark.parametrize("path", RULE_TESTS, ids=lambda path: path.name)
def test_rules_pass_their_unit_tests(path):
    assert "SUCCESS" in run(require("promtool", "prometheus"), "test", "rules", path)


def test_every_alert_is_seen_to_fire_in_a_unit_test():
    (group,) = yaml.safe_load((ROOT / "deploy/prometheus/rules.yml").read_text())["groups"]
    tests = [test for path in RULE_TESTS for test in yaml.safe_load(path.read_text())["tests"]]
    fired = {case["alertname"] for test in tests for case in test.get("alert_rule_test", []) if "exp_alerts" in case}
    assert fired == {rule["alert"] for rule in group["rules"] if "alert" in rule}
