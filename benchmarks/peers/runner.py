"""Runs inside a peer's environment: chains as JSON on standard input, answers as JSON on standard output."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def prepare_oipd(chain: dict[str, Any], grid: Any) -> Callable[[], Any]:
    from oipd import MarketInputs, VolCurve

    today = pd.Timestamp("2024-01-02")
    quotes = _quotes(chain).assign(
        option_type=lambda frame: np.where(frame.is_call, "C", "P"),
        last_price=lambda frame: (frame.bid + frame.ask) / 2,
        expiry=today + pd.Timedelta(days=round(365 * chain["years"])),
    )
    rate = -np.log(chain["discount"]) / chain["years"]
    market = MarketInputs(rate, today, "continuous", chain["forward"] * chain["discount"])
    return lambda: VolCurve().fit(quotes, market).implied_distribution().pdf(grid)


def prepare_svi(chain: dict[str, Any], grid: Any) -> Callable[[], Any]:
    """Only the calibration is timed: svi-py is handed implied volatilities, and is not asked for a density."""
    from py_lets_be_rational import implied_volatility_from_a_transformed_rational_guess as implied_volatility
    from pysvi import calibrate_slice, get_model

    forward, years, quotes = chain["forward"], chain["years"], _quotes(chain)
    quotes = quotes[(quotes.bid > 0) & (quotes.is_call == (quotes.strike > forward))]
    volatilities = [
        implied_volatility((row.bid + row.ask) / 2 / chain["discount"], forward, row.strike, years, 2 * row.is_call - 1)
        for row in quotes.itertuples()
    ]
    smile = quotes.assign(iv=volatilities, maturity=years, implied_forward=forward)

    def calibrate() -> list[float]:
        if calibrate_slice(smile, get_model("svi")) is None:
            raise RuntimeError("no calibration")
        return []

    return calibrate


def _quotes(chain: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({column: chain[column] for column in ("strike", "is_call", "bid", "ask")})


def main() -> None:
    warnings.simplefilter("ignore")
    prepare = {"oipd": prepare_oipd, "svi-py": prepare_svi}[sys.argv[1]]
    request, answers = json.load(sys.stdin), []
    for chain in request["chains"]:
        job = prepare(chain, np.array(request["grid"]))
        began = time.process_time()
        try:
            pdf = np.maximum(np.nan_to_num(job()), 0).tolist()
        except Exception as error:
            print(f"{sys.argv[1]} failed on a chain: {error}", file=sys.stderr)
            pdf = []
        answers.append({"seconds": time.process_time() - began, "pdf": pdf})
    print("\n" + json.dumps(answers))


if __name__ == "__main__":
    main()
