"""Reloads the rules of a configuration file that is edited while the program runs."""

import asyncio
import logging
import os
from collections.abc import Callable
from pathlib import Path

from despd_stream.config.loading import Settings, load_settings
from despd_stream.config.rulebook import Rulebook
from despd_stream.config.rules import Rule
from despd_stream.errors import DespdError

log = logging.getLogger(__name__)

Say = Callable[[str, bool], None]
"""Takes a sentence, and whether it tells of a fault."""

_LOOK_SECONDS = 0.5
_RULES_VARIABLE = "DESPD_TRACKING__RULES"


def say_in_log(text: str, is_fault: bool) -> None:
    log.log(logging.ERROR if is_fault else logging.INFO, text)


async def follow_rules(config: Path, rulebook: Rulebook, say: Say = say_in_log) -> None:
    """Look at the file twice a second, until cancelled, and put its rules in the rulebook when they change.

    The content is compared, not the time, so a file that is swapped in or has a coarse clock is seen too.
    """
    if not await asyncio.to_thread(config.is_file):
        return  # A pipe can be read only once.
    reloader = Reloader(config, rulebook, say)
    while True:
        await reloader.look()
        await asyncio.sleep(_LOOK_SECONDS)


class Reloader:
    """Remembers what a configuration file held at the last look, and applies or refuses each edit."""

    def __init__(self, config: Path, rulebook: Rulebook, say: Say) -> None:
        self._config, self._rulebook, self._say = config, rulebook, say
        self._seen: bytes | None = None
        self._taken: bytes | None = None
        self._at_start: Settings | None = None

    async def look(self) -> None:
        """Check the settings file once, and reload it if its content has changed.

        A change is loaded only when two checks in a row find the same content, so that the file is never loaded while
        it is being written.
        """
        content = await asyncio.to_thread(self._read)
        is_steady, self._seen = content == self._seen, content
        if content == self._taken or not (is_steady or self._taken is None):
            return
        try:
            settings = await asyncio.to_thread(load_settings, self._config)
        except DespdError as error:
            outcome: Settings | str = str(error)
        else:
            # Some editors and full disks leave an empty file, which would bring back the default rules.
            outcome = settings if content.strip() or self._taken is None else f"{self._config} is empty"
        if content == await asyncio.to_thread(self._read):
            self._taken = content
            self._take(outcome)

    def _read(self) -> bytes:
        try:
            return self._config.read_bytes()
        except OSError as error:
            return f"unreadable: {error.errno}".encode()

    def _take(self, outcome: Settings | str) -> None:
        rulebook = self._rulebook
        if isinstance(outcome, str):
            rulebook.refused = outcome
            self._say(f"the edit is refused, and the old rules go on: {outcome}", True)
            return
        changes = _changes(rulebook.rules, outcome.tracking.rules)
        if changes or rulebook.refused:
            rulebook.refused = None
            rulebook.replace(outcome.tracking.rules)
            self._say(f"reloaded the rules of {self._config}: {changes or 'none has changed'}", False)
        if changes or not self._at_start:
            for warning in outcome.tracking.warnings:
                self._say(warning, True)
        if self._at_start and os.environ.get(_RULES_VARIABLE):
            self._say(f"the rules of {self._config} are not used, because {_RULES_VARIABLE} overrides them", True)
        self._at_start = self._at_start or outcome
        if sections := _changed_sections(self._at_start, outcome):
            self._say(f"only rules are reloaded: the other changes in {', '.join(sections)} need a restart", True)


def _changes(before: tuple[Rule, ...], after: tuple[Rule, ...]) -> str:
    """Say which rules were added, edited or removed."""
    old, new = ({rule.name: rule.model_dump() for rule in rules} for rules in (before, after))
    names = [name for name in old | new if old.get(name) != new.get(name)]
    return ", ".join(
        f"{name} {'added' if name not in old else 'edited' if name in new else 'removed'}" for name in names
    )


def _changed_sections(before: Settings, after: Settings) -> list[str]:
    old, new = (settings.model_dump(exclude={"tracking": {"rules"}}) for settings in (before, after))
    return [f"[{section}]" for section in old if old[section] != new[section]]
