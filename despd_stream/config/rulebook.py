"""The rules in force, which can change while a service runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

from despd_stream.config.rules import Rule


@dataclass
class Rulebook:
    """Holds the rules in force, and tells its listeners when they are replaced."""

    rules: tuple[Rule, ...]
    refused: str | None = None
    """Why the latest edit of the configuration file was refused, if it was."""
    listeners: list[Callable[[tuple[Rule, ...]], None]] = field(default_factory=list)

    def replace(self, rules: tuple[Rule, ...]) -> None:
        self.rules = rules
        for listener in self.listeners:
            listener(rules)
