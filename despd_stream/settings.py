"""All settings: from flags, then DESPD_* variables, then a TOML file."""

import dataclasses
import difflib
import json
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from despd_stream.adapters.files.options import ReadOptions
from despd_stream.adapters.files.text import read_text
from despd_stream.adapters.kafka.settings import KafkaSettings
from despd_stream.adapters.redis.settings import RedisSettings
from despd_stream.adapters.service.settings import ServiceSettings
from despd_stream.adapters.web.settings import WebSettings
from despd_stream.adapters.webhook_settings import WebhookSettings
from despd_stream.errors import DespdError
from despd_stream.estimator.options import FitOptions
from despd_stream.market.settings import ProductSettings
from despd_stream.pipeline.settings import PipelineSettings
from despd_stream.tracking.settings import Rule, TrackingSettings

Place = tuple[str | int, ...]

_PREFIX = "DESPD_"
SHORT_NAMES = {
    "DESPD_KAFKA": "kafka.servers",
    "DESPD_REDIS": "redis.url",
    "DESPD_HOST": "web.host",
    "DESPD_PORT": "web.port",
    "DESPD_WORKERS": "pipeline.workers",
}
# The command line reads these itself, as they stand for flags that are not settings.
_FLAG_VARIABLES = [
    _PREFIX + name.upper()
    for name in ("config", "out", "settlements", "speed", "dashboard", "batch", "column", *ReadOptions.__annotations__)
]
_TEST_VARIABLES = ("DESPD_REAL_DATA", "DESPD_TEST_")
_UNKNOWN = ("extra_forbidden", "unexpected_keyword_argument")


class SettingsError(DespdError):
    """A setting is unknown or has a bad value. The message says where it was set, and never repeats a secret."""


class Settings(BaseModel):
    """One field for each section of the configuration file."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    pipeline: PipelineSettings = Field(default_factory=PipelineSettings)
    fit: FitOptions = Field(default_factory=FitOptions)
    tracking: TrackingSettings = Field(default_factory=TrackingSettings)
    products: dict[str, ProductSettings] = Field(default_factory=dict)
    webhook: WebhookSettings = Field(default_factory=WebhookSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    redis: RedisSettings = Field(default_factory=RedisSettings)
    service: ServiceSettings = Field(default_factory=ServiceSettings)


def load_settings(config: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Merge the three sources. `flags` are by dotted name, such as `pipeline.workers`, with None for one not given."""
    values = _read_file(config) if config else {}
    origins: dict[Place, str] = {(): str(config)} if config else {}
    given = [
        *_read_variables(os.environ),
        *((name, value, "the command line") for name, value in (flags or {}).items() if value is not None),
    ]
    for name, value, origin in given:
        place = tuple(name.split("."))
        _put(values, place, value)
        origins[place] = origin
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        raise SettingsError(_explain(error.errors(), origins)) from None


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise SettingsError(f"{path} is nested too deeply") from None


def _read_variables(environment: Mapping[str, str]) -> Iterator[tuple[str, object, str]]:
    """Yield the dotted name, value and name of each variable that sets something. An empty one sets nothing."""
    for variable, text in sorted(environment.items()):
        if not variable.startswith(_PREFIX) or variable.startswith(_TEST_VARIABLES) or not text:
            continue
        if variable in SHORT_NAMES:
            yield SHORT_NAMES[variable], text, variable
        elif "__" in variable:
            name = variable.removeprefix(_PREFIX).lower().replace("__", ".")
            yield name, _read_list(variable, text) if name in _LISTS else text, variable
        elif variable not in _FLAG_VARIABLES:
            raise SettingsError(f"unknown variable {variable}{_suggest_variable(variable)}")


def _read_list(variable: str, text: str) -> object:
    if not text.lstrip().startswith("["):
        return [item.strip() for item in text.split(",")]
    try:
        return json.loads(text)
    except ValueError as error:
        raise SettingsError(f"{variable} is not a valid JSON list: {error}") from None


def _put(values: dict[str, Any], place: tuple[str, ...], value: object) -> None:
    for name in place[:-1]:
        values = values.setdefault(name, {})
        if not isinstance(values, dict):
            raise SettingsError(f"{name} is given both as a value and as a section")
    values[place[-1]] = value


def _explain(problems: list[ErrorDetails], origins: Mapping[Place, str]) -> str:
    # A misspelt name also leaves the real one missing, so it is the better thing to report.
    problem = next((problem for problem in problems if problem["type"] in _UNKNOWN), problems[0])
    place = problem["loc"]
    if place[0] == "fit":
        place = place[:2]  # Past this, pydantic names the members of a union.
    # The most particular source that had a hand in this setting or section.
    sources = [known for known in origins if known == place[: len(known)] or place == known[: len(place)]]
    origin = origins[max(sources, key=len)]
    name = ".".join(str(part + 1) if isinstance(part, int) else part for part in place)
    if problem["type"] in _UNKNOWN:
        hint = _suggest_variable(origin) if origin.startswith(_PREFIX) else _suggest_setting(place)
        return f"{origin}: unknown setting {name}{hint}"
    if problem["type"] in ("model_type", "dataclass_type", "dict_type"):
        return f"{origin}: {name} should be a section of settings, not a value"
    return f"{origin}: {name}: {problem['msg'].removeprefix('Value error, ').removeprefix('Input ')}"


def _field_names(section: Any) -> list[str]:
    if dataclasses.is_dataclass(section):
        return [field.name for field in dataclasses.fields(section)]
    return list(getattr(section, "model_fields", ()))


_SECTIONS = {name: field.annotation for name, field in Settings.model_fields.items()}
NAMES = [f"{name}.{field}" for name, section in _SECTIONS.items() for field in _field_names(section)]
_LISTS = {
    f"{name}.{field_name}"
    for name, section in _SECTIONS.items()
    for field_name, field in getattr(section, "model_fields", {}).items()
    if getattr(field.annotation, "__origin__", None) is tuple
}


def _suggest_setting(place: Place) -> str:
    word = str(place[-1])
    if len(place) == 1:
        siblings = list(_SECTIONS)
    else:
        siblings = _field_names(_SECTIONS[str(place[0])] if len(place) == 2 else _TABLES[str(place[0])])
    # The right word in the wrong section is as common as a misspelling.
    elsewhere = [*NAMES, "[[tracking.rules]]"]
    match = next((name for name in elsewhere if name.rstrip("]").endswith(f".{word}")), None)
    match = match or _closest(word, siblings) or _closest(word, NAMES, by_last_part=True)
    return f"; did you mean {match}?" if match else f"; choose from {', '.join(siblings)}"


_TABLES = {"tracking": Rule, "products": ProductSettings}


def _suggest_variable(variable: str) -> str:
    word = variable.removeprefix(_PREFIX).replace("__", ".")
    short = [name.removeprefix(_PREFIX).lower() for name in (*SHORT_NAMES, *_FLAG_VARIABLES)]
    match = _closest(word, [*short, *NAMES], cutoff=0.8) or _closest(word, NAMES, by_last_part=True)
    match = match or _closest(word, [*short, *NAMES])
    if match is None:
        return "; variables are named DESPD_<SECTION>__<SETTING>"
    return f"; did you mean {_PREFIX}{match.upper().replace('.', '__')}?"


def _closest(word: str, names: Iterable[str], by_last_part: bool = False, cutoff: float = 0.6) -> str | None:
    spellings = {name.rpartition(".")[2] if by_last_part else name: name for name in names}
    matches = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=0.8 if by_last_part else cutoff)
    return spellings[matches[0]] if matches else None
