import pytest

from despd_stream.config.loading import SettingsError, load_settings
from despd_stream.config.reloading import Reloader
from despd_stream.config.rulebook import Rulebook

DESK = '[[tracking.rules]]\nname = "desk"\n'


class Running:
    def __init__(self, path):
        self.path, self.said, self.taken = path, [], []
        path.write_text(DESK)
        self.rulebook = Rulebook(load_settings(path).tracking.rules, listeners=[self.taken.append])
        self.reloader = Reloader(path, self.rulebook, lambda text, _: self.said.append(text))

    async def edit(self, text, looks=3):
        self.path.unlink() if text is None else self.path.write_text(text)
        for _ in range(looks):
            await self.reloader.look()


@pytest.fixture
async def running(tmp_path):
    running = Running(tmp_path / "despd.toml")
    await running.reloader.look()
    return running


async def test_an_edit_is_taken_once_and_a_file_that_is_being_written_never(running):
    await running.edit(DESK + "lower = 3", looks=1)
    await running.edit(DESK + "lower = 30")

    assert [[rule.lower for rule in rules] for rules in running.taken] == [[30]]
    assert running.said == [f"reloaded the rules of {running.path}: desk edited"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (DESK + "lowr = 3", "did you mean"),
        (DESK + "lower =", "not valid TOML"),
        ("", "is empty"),
        (None, "No such file"),
    ],
)
async def test_a_faulty_file_is_refused_with_its_reason_until_it_is_mended(running, text, reason):
    await running.edit(text)
    assert reason in running.rulebook.refused
    assert (running.taken, len(running.said)) == ([], 1)

    await running.edit(DESK)
    assert running.rulebook.refused is None


async def test_an_edit_that_cannot_take_effect_says_so(running, monkeypatch):
    await running.edit(DESK + "[pipeline]\nworkers = 1")
    monkeypatch.setenv("DESPD_TRACKING__RULES", '[{"name": "desk"}]')
    await running.edit(DESK + "lower = 30")

    assert "[pipeline] need a restart" in running.said[0]
    assert "DESPD_TRACKING__RULES overrides them" in running.said[1]


@pytest.mark.parametrize("text", ['[kafka]\ngroup = "a b"', '[redis]\nprefix = "a b"', DESK.replace("desk", "a b")])
def test_a_bad_name_is_explained_in_words(tmp_path, text):
    (tmp_path / "despd.toml").write_text(text)
    with pytest.raises(SettingsError, match=r"should be 1 to \d+ letters, digits[^^$]*no spaces$"):
        load_settings(tmp_path / "despd.toml")


async def test_a_rule_that_was_probably_meant_otherwise_is_taken_with_a_warning(running):
    await running.edit(DESK + "lower = 0.05")

    assert running.rulebook.rules[0].lower == 0.05
    assert "If you meant 5%, write lower = 5." in running.said[-1]
