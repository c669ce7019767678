"""Print an option chain from Massive (formerly Polygon) as CSV. Massive gives it in pages of 250 contracts.

    export MASSIVE_API_KEY=...
    despd live poll SPXW SPX --every 15 --command 'python examples/poll_massive.py I:SPX 14'

The arguments are the underlying and the most days to expiry. The plan must include quotes. MASSIVE_URL chooses
another server.
"""

import os
import sys
from datetime import date, timedelta

import httpx

KEY_REFUSED = 77

underlying, last_expiry = sys.argv[1], date.today() + timedelta(days=int(sys.argv[2]))
http = httpx.Client(
    base_url=os.environ.get("MASSIVE_URL", "https://api.massive.com"),
    headers={"Authorization": f"Bearer {os.environ['MASSIVE_API_KEY']}"},
)

contracts = []
page = f"/v3/snapshot/options/{underlying}?limit=250&expiration_date.lte={last_expiry}"
while page:
    response = http.get(page)
    if not response.is_success:
        if "Retry-After" in response.headers:
            print(f"Retry-After: {response.headers['Retry-After']}", file=sys.stderr)
        print(f"Massive answered with HTTP {response.status_code}", file=sys.stderr)
        sys.exit(KEY_REFUSED if response.status_code in (401, 403) else 1)
    reply = response.json()
    contracts += [contract for contract in reply.get("results", []) if contract.get("last_quote")]
    # Only the path of the next page is used, so that the key never goes to another host.
    page = httpx.URL(reply["next_url"]).raw_path.decode() if reply.get("next_url") else None

# A quote stands until it changes, so the chain is as new as its newest quote. That also holds for delayed data.
newest = max((contract["last_quote"].get("last_updated", 0) for contract in contracts), default=0)
asset = contracts[-1].get("underlying_asset", {}) if contracts else {}
level = asset.get("value") or asset.get("price") or ""  # An index has a value, and a share has a price.
print("timestamp,symbol,bid,ask,underlying_price")
for contract in contracts:
    symbol, quote = contract["details"]["ticker"].removeprefix("O:"), contract["last_quote"]
    print(newest, symbol, quote.get("bid", 0), quote.get("ask", 0), level, sep=",")
