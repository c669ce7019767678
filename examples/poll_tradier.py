"""Print an option chain from Tradier as CSV. Tradier gives one expiry for each request.

    export TRADIER_TOKEN=...
    despd live poll SPXW SPX --every 10 --command 'python examples/poll_tradier.py SPX 5'

The arguments are the underlying and the number of expiries. TRADIER_URL chooses another server, such as the sandbox.
"""

import os
import sys

import httpx

KEY_REFUSED = 77

symbol, count = sys.argv[1], int(sys.argv[2])
http = httpx.Client(
    base_url=os.environ.get("TRADIER_URL", "https://api.tradier.com"),
    headers={"Authorization": f"Bearer {os.environ['TRADIER_TOKEN']}", "Accept": "application/json"},
)


def get(path, outer, inner, **parameters):
    """Return the list in a reply. Tradier sends null for an empty list, and a list of one without its brackets."""
    response = http.get(f"/v1/markets/{path}", params=parameters)
    if not response.is_success:
        if "Retry-After" in response.headers:
            print(f"Retry-After: {response.headers['Retry-After']}", file=sys.stderr)
        print(f"Tradier answered {path} with HTTP {response.status_code}", file=sys.stderr)
        sys.exit(KEY_REFUSED if response.status_code == 401 else 1)
    found = (response.json()[outer] or {}).get(inner) or []
    return found if isinstance(found, list) else [found]


options = []
for expiry in get("options/expirations", "expirations", "date", symbol=symbol, includeAllRoots="true")[:count]:
    options += get("options/chains", "options", "option", symbol=symbol, expiration=expiry)
(underlying,) = get("quotes", "quotes", "quote", symbols=symbol)

# A quote stands until it changes, so the chain is as new as its newest quote. That also holds for delayed data.
newest = max((option[side] or 0 for option in options for side in ("bid_date", "ask_date")), default=0)
print("timestamp,symbol,bid,ask,underlying_price")
for option in options:
    print(newest, option["symbol"], option["bid"] or 0, option["ask"] or 0, underlying["last"] or "", sep=",")
