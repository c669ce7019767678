"""The rules in force, which can change while a service runs."""

from collections.abc import Callable
from dataclasses import dataclass, field

from despd_stream.config.rules import Rule


@dataclass
class Rulebook:
    rules: tuple[Rule, ...]
    refused: str | None = None
    """Why the file as it stands now was not taken."""
    listeners: list[Callable[[tuple[Rule, ...]], None]] = field(default_factory=list)

    def replace(self, rules: tuple[Rule, ...]) -> None:
        self.rules = rules
        for listener in self.listeners:
            listener(rules)
