import pytest
from typer.testing import CliRunner

from despd_stream.cli.app import app
from despd_stream.errors import DespdError


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("S/P 2025-05-02 5000", "is not a root"),
        ("SPXW 05/02/2025 5000", "should be a date such as 2025-05-02"),
        ("SPXW 2025-05-02 0", "should be above 0"),
        ("SPXW 2025-05-02 nan", "should be above 0"),
        ("BTC.DERIBIT 2099-05-01 90000", "trades until 2099-05-01 08:00"),
    ],
)
def test_a_doubtful_settlement_is_not_sent(arguments, words, kafka, namespace):
    variables = {"DESPD_KAFKA__QUOTES_TOPIC": namespace}
    error = CliRunner().invoke(app, ["settle", *arguments.split(), "--kafka", kafka], env=variables).exception
    assert isinstance(error, DespdError)
    assert words in str(error)
