"""All settings: from flags, then DESPD_* variables, then a TOML file."""

import dataclasses
import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

from despd_stream.config.kafka import KafkaSettings
from despd_stream.config.output import OutputSettings
from despd_stream.config.pipeline import PipelineSettings
from despd_stream.config.redis import RedisSettings
from despd_stream.config.service import ServiceSettings
from despd_stream.config.store import StateSettings
from despd_stream.config.tracking import Rule, TrackingSettings
from despd_stream.config.web import WebSettings
from despd_stream.config.webhook import WebhookSettings
from despd_stream.errors import DespdError
from despd_stream.estimator.options import FitOptions
from despd_stream.market.products import ProductTable
from despd_stream.market.settings import ProductSettings
from despd_stream.text import read_text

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
FLAG_VARIABLES = [
    *("DESPD_CONFIG", "DESPD_OUT", "DESPD_SETTLEMENTS", "DESPD_SPEED", "DESPD_DASHBOARD", "DESPD_BATCH"),
    *("DESPD_ROOT", "DESPD_EXPIRY", "DESPD_AS_OF", "DESPD_TIMEZONE", "DESPD_COLUMN", "DESPD_DATE_ORDER"),
    *("DESPD_DECIMAL", "DESPD_STRICT", "DESPD_RIGHT", "DESPD_ONLY", "DESPD_STRIKES"),
]
_TEST_VARIABLES = ("DESPD_REAL_DATA", "DESPD_TEST_")
_LOOKALIKES = {"\u00a0": "no-break spaces", "\u201c": "curly quotation marks"}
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
    output: OutputSettings = Field(default_factory=OutputSettings)
    state: StateSettings = Field(default_factory=StateSettings)
    web: WebSettings = Field(default_factory=WebSettings)
    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    redis: RedisSettings = Field(default_factory=RedisSettings)
    service: ServiceSettings = Field(default_factory=ServiceSettings)

    @field_validator("products", mode="before")
    @classmethod
    def _join_spellings(cls, products: Any) -> Any:
        """Merge the product tables whose roots differ only in letter case, under the root in upper case.

        A root may be spelt one way in the file and another way in an environment variable.
        """
        if not (isinstance(products, dict) and all(isinstance(each, dict) for each in products.values())):
            return products
        joined: dict[str, dict[str, object]] = {}
        for root, each in products.items():
            joined.setdefault(root.upper(), {}).update(each)
        return joined

    @field_validator("products")
    @classmethod
    def _describe_real_products(cls, products: dict[str, ProductSettings]) -> dict[str, ProductSettings]:
        ProductTable(products)
        return products


def _fields(section: Any) -> dict[str, Any]:
    """Return the type of each setting of a section."""
    if dataclasses.is_dataclass(section):
        return {field.name: field.type for field in dataclasses.fields(section)}
    return {name: field.annotation for name, field in getattr(section, "model_fields", {}).items()}


_SECTIONS = _fields(Settings)
_TABLES = {"tracking": Rule, "products": ProductSettings}
_TYPES = {f"{name}.{field}": kind for name, section in _SECTIONS.items() for field, kind in _fields(section).items()}
NAMES = list(_TYPES)


def load_settings(config: Path | None = None, flags: Mapping[str, object] | None = None) -> Settings:
    """Return the settings from the file, overridden by environment variables and then by command-line flags.

    `flags` is keyed by dotted name, such as `pipeline.workers`, and holds None for a flag that was not given.
    """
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
        return Settings.model_validate(_respell(values, Settings))
    except ValidationError as error:
        raise SettingsError(_explain(error.errors(), origins)) from None


def _read_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lookalikes = [name for character, name in _LOOKALIKES.items() if character in text]
        hint = f"; it has {lookalikes[0]}, which can come from pasting text from a document" if lookalikes else ""
        raise SettingsError(f"{path} is not valid TOML: {error}{hint}") from None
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
            yield name, _read_list(variable, text) if get_origin(_TYPES.get(name)) is tuple else text, variable
        elif variable not in FLAG_VARIABLES:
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


def _respell(value: Any, kind: Any) -> Any:
    """Give each choice among words the letter case that its type expects."""
    if isinstance(value, dict):
        fields = _fields(kind)
        return {name: _respell(each, fields.get(name)) for name, each in value.items()}
    if isinstance(value, list) and get_origin(kind) is tuple:
        return [_respell(each, get_args(kind)[0]) for each in value]
    if isinstance(value, str):
        words = (word for each in (kind, *get_args(kind)) if get_origin(each) is Literal for word in get_args(each))
        return next((word for word in words if str(word).lower() == value.strip().lower()), value)
    return value


def _explain(problems: list[ErrorDetails], origins: Mapping[Place, str]) -> str:
    # A misspelt name also leaves the real one missing, so it is the better thing to report.
    problem = next((problem for problem in problems if problem["type"] in _UNKNOWN), problems[0])
    place = problem["loc"]
    if place[0] == "fit":
        place = place[:2]  # Past this, pydantic names the members of a union.
    # The most particular source that had a hand in this setting or section.
    lower = tuple(str(part).lower() for part in place)
    sources = [known for known in origins if known == lower[: len(known)] or lower == known[: len(lower)]]
    origin = origins[max(sources, key=len)]
    name = _spell(place)
    if problem["type"] in _UNKNOWN:
        hint = _suggest_variable(origin) if origin.startswith(_PREFIX) else _suggest_setting(place)
        return f"{origin}: unknown setting {name}{hint}"
    if problem["type"] in ("model_type", "dataclass_type", "dict_type"):
        return f"{origin}: {name} should be a section of settings, not a value"
    if problem["type"] == "tuple_type":
        form = f"write [[{name}]] above each table" if name == "tracking.rules" else "write it in brackets, as [a, b]"
        return f"{origin}: {name} should be a list; {form}"
    if problem["type"] == "string_pattern_mismatch":
        return f"{origin}: {name}: {_in_words(problem['ctx']['pattern'])}"
    return f"{origin}: {name}: {problem['msg'].removeprefix('Value error, ').removeprefix('Input ')}"


def _in_words(pattern: str) -> str:
    if name := re.fullmatch(r"\^\[A-Za-z0-9(.+)\]\{(\d+),(\d+)\}\$", pattern):
        marks, least, most = name.groups()
        return f"should be {least} to {most} letters, digits or any of {' '.join(marks)} with no spaces"
    return "does not have the form that docs/configuration.md describes"


def _suggest_setting(place: Place) -> str:
    *parents, word = (_spell((part,)) for part in place)
    siblings = _fields(Settings if not parents else _SECTIONS[parents[0]] if len(parents) == 1 else _TABLES[parents[0]])
    # The right word in the wrong section is as common as a misspelling.
    own = [".".join([*parents, sibling]) for sibling in siblings]
    match = _closest(word, [*NAMES, *own], 0.85) or _closest(word, own, 0.7) or _closest(word, NAMES, 0.7)
    return f"; did you mean {match}?" if match else f"; choose from {', '.join(siblings)}"


def _suggest_variable(variable: str) -> str:
    known = [*SHORT_NAMES, *FLAG_VARIABLES, *(name.upper().replace(".", "__") for name in NAMES)]
    whole = {name.removeprefix(_PREFIX): name.removeprefix(_PREFIX) for name in known}
    spellings = {name.rpartition("__")[2]: name for name in whole} | whole
    matches = difflib.get_close_matches(variable.removeprefix(_PREFIX).upper(), spellings, n=1)
    if not matches:
        return f"; variables are named {_PREFIX}<SECTION>__<SETTING>"
    return f"; did you mean {_PREFIX}{spellings[matches[0]]}?"


def _closest(word: str, names: list[str], cutoff: float) -> str | None:
    """Return the dotted name whose last part is most like `word`, or None if none is close enough.

    If several names have the same last part, the last of them is returned.
    """
    spellings = {name.rpartition(".")[2]: name for name in names}
    matches = difflib.get_close_matches(word.lower(), spellings, n=1, cutoff=cutoff)
    return spellings[matches[0]] if matches else None


def _spell(place: Place) -> str:
    """Return the dotted name of a setting. Tables count from 1, and a key with control characters is escaped."""
    parts = (str(part + 1) if isinstance(part, int) else part for part in place)
    return ".".join(part if part.isprintable() else repr(part) for part in parts)
