import os
import re
from pathlib import Path

import pytest
from typer.main import get_command

from despd_stream.cli.app import app
from despd_stream.config.loading import FLAG_VARIABLES, NAMES, SHORT_NAMES, Settings, load_settings
from despd_stream.errors import DespdError

MANUAL = Path(__file__).parents[2] / "docs" / "configuration.md"
TEXT = '# réglages\n[pipeline]\nworkers = 3\ninterval_ms = 100\n\n[[tracking.rules]]\nname = "wide"\nlower = 1\n'


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("DESPD_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "despd.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return write


def test_flags_come_before_variables_and_variables_before_the_file(config, monkeypatch):
    assert load_settings(config(TEXT)).pipeline.workers == 3
    monkeypatch.setenv("DESPD_WORKERS", "5")
    assert load_settings(config(TEXT), {"pipeline.workers": None}).pipeline.workers == 5
    settings = load_settings(config(TEXT), {"pipeline.workers": 7})
    assert (settings.pipeline.workers, settings.pipeline.interval_ms) == (7, 100)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_saved_by_any_editor_reads_the_same(config, encoding, line_end):
    assert load_settings(config(TEXT.replace("\n", line_end), encoding)) == load_settings(config(TEXT)) != Settings()


def test_variables_reach_numbers_lists_and_tables(monkeypatch):
    for name, value in {
        "DESPD_FIT__SMOOTHING": "12.5",
        "DESPD_PIPELINE__BANDS": "false",
        "DESPD_PIPELINE__PERCENTILES": "10, 90",
        "DESPD_TRACKING__RULES": '[{"name": "only"}]',
        "DESPD_PRODUCTS__SPY__TICK": "0.01",
        "DESPD_REDIS__PASSWORD": "[1234]",
    }.items():
        monkeypatch.setenv(name, value)
    settings = load_settings()
    assert (settings.fit.smoothing, settings.pipeline.bands, settings.pipeline.percentiles) == (12.5, False, (10, 90))
    assert [rule.name for rule in settings.tracking.rules] == ["only"]
    assert settings.products["SPY"].tick == 0.01
    assert settings.redis.password.get_secret_value() == "[1234]"


def test_a_variable_changes_one_setting_of_a_product_in_the_file(config, monkeypatch):
    monkeypatch.setenv("DESPD_PRODUCTS__SPY__TICK", "0.05")
    product = load_settings(config('[products.spy]\nsettlement = "AM"')).products["SPY"]
    assert (product.settlement, product.tick) == ("AM", 0.05)


def test_empty_variables_and_those_of_tests_and_flags_set_nothing(monkeypatch):
    flags = {flag.envvar for command in get_command(app).commands.values() for flag in command.params if flag.envvar}
    flags -= SHORT_NAMES.keys()
    assert flags == set(FLAG_VARIABLES)
    for name in ("DESPD_REAL_DATA", "DESPD_TEST_KAFKA", *flags):
        monkeypatch.setenv(name, "something")
    monkeypatch.setenv("DESPD_WORKERS", "")
    assert load_settings() == Settings()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pipeline]\nworkrs = 2", "despd.toml: unknown setting pipeline.workrs; did you mean pipeline.workers?"),
        ("[pipline]\nworkers = 2", "unknown setting pipline; did you mean pipeline?"),
        ("workers = 2", "unknown setting workers; did you mean pipeline.workers?"),
        ("wrokers = 2", "did you mean pipeline.workers?"),
        ("[fit]\npresett = 'paper'", "did you mean fit.preset?"),
        ("[[rules]]\nname = 'a'", "did you mean tracking.rules?"),
        (
            "[[tracking.rules]]\nnmae = 'a'",
            "unknown setting tracking.rules.1.nmae; did you mean tracking.rules.1.name?",
        ),
        ("[products.SPY]\ntik = 1", "did you mean products.SPY.tick?"),
        ("'pipeline.workers' = 2", "unknown setting pipeline.workers"),
        ("[service]\nzzz = 1", "choose from log_level"),
        ("[pipeline]\nworkers = 0", "despd.toml: pipeline.workers: should be greater than or equal to 1"),
        ("[fit]\nnodes = 5", "fit: nodes must be from 20 to 1000"),
        ("kafka = 'localhost:9092'", "kafka should be a section"),
        ("[tracking.rules]\nname = 'a'", "tracking.rules should be a list"),
        ("[pipeline]\nworkers =\u00a02", "it has no-break spaces"),
        ("[pipeline]\nworkers = two", "is not valid TOML: Invalid value (at line 2"),
    ],
)
def test_a_mistake_in_the_file_is_named_with_its_remedy(config, text, message):
    with pytest.raises(DespdError, match=re.escape(message)):
        load_settings(config(text))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("DESPD_WORKER", "unknown variable DESPD_WORKER; did you mean DESPD_WORKERS?"),
        ("DESPD_INTERVAL_MS", "did you mean DESPD_PIPELINE__INTERVAL_MS?"),
        ("DESPD_REDIS_URL", "did you mean DESPD_REDIS__URL?"),
        ("DESPD_KAFKA__GRUOP", "did you mean DESPD_KAFKA__GROUP?"),
        ("DESPD_PORT", "DESPD_PORT: web.port: should be a valid integer"),
    ],
)
def test_a_mistake_in_a_variable_is_named_with_its_remedy(monkeypatch, name, message):
    monkeypatch.setenv(name, "x")
    with pytest.raises(DespdError, match=re.escape(message)):
        load_settings()


@pytest.mark.parametrize("text", ["[webhook]\nurl = 'ftp://hunter2'", "[kafka]\npasword = 'hunter2'"])
def test_an_error_never_repeats_a_secret(config, text):
    with pytest.raises(DespdError) as caught:
        load_settings(config(text))
    assert "hunter2" not in str(caught.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(DespdError, match=r"absent\.toml: No such file"):
        load_settings(tmp_path / "absent.toml")


def test_the_manual_lists_every_setting_in_its_section():
    manual = MANUAL.read_text()
    sections = dict(re.findall(r"^## `\[(\w+)\]`(.*?)(?=^## |\Z)", manual, re.MULTILINE | re.DOTALL))
    assert [name for name in NAMES if f"`{name.split('.')[1]}`" not in sections[name.split(".")[0]]] == []
    assert [name for name in SHORT_NAMES if name not in manual] == []


def test_choices_may_be_in_any_letter_case_and_other_text_keeps_its_own(config, monkeypatch):
    monkeypatch.setenv("DESPD_SERVICE__LOG_LEVEL", "DEBUG")
    text = (
        '[fit]\nsmoothing = "AIC"\nweights = "None "\n[kafka]\nsecurity_protocol = "ssl"\n'
        '[[tracking.rules]]\nname = "Every"\nanchor = "Every"\nevery_minutes = 5\n'
    )
    settings = load_settings(config(text))
    assert (settings.fit.smoothing, settings.fit.weights) == ("aic", "none")
    assert (settings.kafka.security_protocol, settings.service.log_level) == ("SSL", "debug")
    assert (settings.tracking.rules[0].name, settings.tracking.rules[0].anchor) == ("Every", "every")


def test_percentiles_written_as_shares_are_refused(config):
    with pytest.raises(DespdError, match=r"pipeline\.percentiles: .*write 95 for 0\.95"):
        load_settings(config("[pipeline]\npercentiles = [0.05, 0.95]"))
    assert load_settings(config("[pipeline]\npercentiles = [0.5, 99.5]")).pipeline.percentiles == (0.5, 99.5)
