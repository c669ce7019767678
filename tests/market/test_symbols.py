from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from despd_stream.market.symbols import Contract, parse_osi, parse_symbol

ROOTS = st.from_regex(r"[A-Z]{1,5}[A-Z0-9]?", fullmatch=True)
EXPIRIES = st.dates(date(2000, 1, 1), date(2099, 12, 31))
CONTRACTS = st.builds(Contract, ROOTS, EXPIRIES, st.integers(1, 99_999_999).map(lambda n: n / 1000), st.booleans())


def format_osi(root, expiry, strike, is_call, padded=False):
    return f"{root.ljust(6 * padded)}{expiry:%y%m%d}{'PC'[is_call]}{round(strike * 1000):08d}"


@given(CONTRACTS, st.booleans())
def test_any_contract_survives_the_round_trip_padded_or_not(contract, padded):
    symbol = format_osi(*contract, padded=padded)
    assert parse_osi(symbol) == parse_symbol(f" {symbol.lower()} ") == contract
    assert len(symbol) == 21 or not padded


@given(CONTRACTS, st.data())
def test_an_osi_symbol_that_lost_a_digit_of_its_strike_is_refused(contract, data):
    symbol = format_osi(*contract)
    lost = data.draw(st.integers(len(symbol) - 8, len(symbol) - 1))
    with pytest.raises(ValueError, match="not an OSI symbol"):
        parse_osi(symbol[:lost] + symbol[lost + 1 :])


@given(st.text() | st.from_regex(r"[A-Z]{0,7} ?[0-9]{5,7}[CPX][0-9]{7,9}", fullmatch=True))
def test_any_text_is_refused_or_is_the_symbol_of_its_contract(text):
    try:
        contract = parse_osi(text)
    except ValueError as error:
        assert repr(text) in str(error)
    else:
        assert format_osi(*contract) == text.upper().strip().replace(" ", "")


@given(st.sampled_from(["SPX", "SPXW", "VIX"]), EXPIRIES, st.integers(1, 9999), st.booleans())
def test_cboes_month_letter_gives_both_month_and_right(root, expiry, strike, is_call):
    letter = ("ABCDEFGHIJKL" if is_call else "MNOPQRSTUVWX")[expiry.month - 1]
    text = f"{expiry:%Y %b %d} {strike}.00 ({root}{expiry:%y%d}{letter}{strike})"
    assert parse_symbol(text) == (root, expiry, strike, is_call)


@pytest.mark.parametrize("text", [".SPXW240315P5102.5", "O:SPXW240315P05102500", "SPXW 240315P5102500"])
def test_brokers_and_vendors_forms_name_the_same_contract(text):
    assert parse_symbol(text) == ("SPXW", date(2024, 3, 15), 5102.5, False)


@pytest.mark.parametrize(("text", "cause"), [("SPXW240231C05000000", "expiry"), ("SPXW240315C00000000", "strike")])
def test_an_impossible_symbol_names_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_symbol(text)
