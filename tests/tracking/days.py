"""Synthetic chains of one maturity, priced by Black's formula, as events."""

import json
import math
from datetime import date
from statistics import NormalDist

from despd_stream.market.calendar import from_ns
from tests.tracking.builders import PRODUCTS, at

EXPIRY = date(2025, 5, 30)


def chain(when, forward, index=None, root="SPXW", volatility=0.16, shift=0.0, strikes=range(4400, 5600, 25)):
    """`when` is in New York. In coin for Deribit. A `shift` above the price skews the density to the left."""
    ts, cdf = at(when), NormalDist().cdf
    distance = abs(forward - shift)
    scale = volatility * forward / distance * math.sqrt(PRODUCTS.years(root, EXPIRY, ts))
    unit = forward if PRODUCTS.get(root).premium == "coin" else 1
    events = []
    for strike in strikes:
        d1 = math.log(distance / abs(strike - shift)) / scale + scale / 2
        call = distance * cdf(d1) - abs(strike - shift) * cdf(d1 - scale)
        call += forward - strike if shift > forward else 0
        for right, price in (("C", call), ("P", call - forward + strike)):
            events.append(
                {"type": "quote", "ts": from_ns(ts).isoformat(), "root": root, "expiry": str(EXPIRY)}
                | {"strike": strike, "right": right, "underlying": index or forward}
                | {"bid": max(round(price - 0.3, 1), 0) / unit, "ask": round(price + 0.3, 1) / unit}
            )
    return events


def write(path, *chains):
    path.write_text("".join(json.dumps(event) + "\n" for events in chains for event in events))
    return path


MORNING, AFTERNOON = chain("2025-05-02 09:30", 5000), chain("2025-05-02 15:59", 4840)
"""The fall passes the 30th percentile of the morning's density, and not its 5th."""
WIDE = '[[tracking.rules]]\nname = "desk"\n'
NARROW = WIDE + "lower = 30\nupper = 70\n"
