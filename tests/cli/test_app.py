import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app


@pytest.mark.parametrize("command", [[], *([each.name] for each in app.registered_commands)], ids=" ".join)
def test_h_gives_help_that_shows_no_type_for_a_flag(command):
    result = CliRunner().invoke(app, [*command, "-h"])
    assert (result.exit_code, "Usage:" in result.output) == (0, True)
    assert "<bool>" not in result.output
