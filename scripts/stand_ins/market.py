"""Synthetic quotes for a stand-in to publish."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from despd_stream.market.products import ProductTable
from despd_stream.market.symbols import Contract
from despd_stream.sources.synthetic.quotes import list_contracts, quote
from despd_stream.sources.synthetic.truth import TrueDensity
from scripts.stand_ins.vendor import Quotes

_PRODUCTS = ProductTable()


class Market:
    """One root's chains. A maturity keeps the strikes that it had when it was first quoted."""

    def __init__(self, root: str, strikes: int) -> None:
        self.root = root
        self._strikes = strikes
        self._is_in_coin = _PRODUCTS.get(root).premium == "coin"
        self._contracts: dict[date, tuple[np.ndarray, np.ndarray]] = {}
        self._random = np.random.default_rng(0)

    def truth(self, ts: int, level: float, expiry: date) -> TrueDensity:
        volatility = 0.6 if self._is_in_coin else 0.15
        return TrueDensity.skewed(level, _PRODUCTS.years(self.root, expiry, ts), volatility, 0.0)

    def quotes(self, ts: int, level: float, expiries: Sequence[date]) -> Quotes:
        """Of those expiries that still trade."""
        quotes = {}
        for expiry in expiries:
            if ts < _PRODUCTS.last_trading_ns(self.root, expiry):
                truth = self.truth(ts, level, expiry)
                strike, is_call = self._contracts.setdefault(expiry, list_contracts(truth, self._strikes))
                bid, ask = quote(truth.price(strike, is_call), self._random.uniform(-1, 1, strike.size))
                if self._is_in_coin:
                    bid, ask = np.floor(bid / level * 1e4) / 1e4, np.ceil(ask / level * 1e4) / 1e4
                for row in zip(strike.tolist(), is_call.tolist(), bid.tolist(), ask.tolist(), strict=True):
                    quotes[Contract(self.root, expiry, *row[:2])] = row[2:]
        return quotes
