"""Follow densities: python examples/follow_densities.py URL [PREFIX]

URL is the service's Redis, as redis://HOST:PORT, or a dashboard, as http://127.0.0.1:8000. This prints each maturity's
present density, and then every new one until Ctrl-C.
"""

import sys
from contextlib import suppress
from typing import Any

from despd_stream import Density, subscribe


def describe(result: Any) -> str:
    name = f"{result.as_of.isoformat()} {result.root} {result.expiry}"
    if result.status != "ok":
        return f"{name} degraded: {'; '.join(result.warnings)}"
    density = Density.from_message(result)
    fall = density.probability(below=0.95 * density.forward)
    return f"{name} median {density.quantile(0.5):.2f}, P(5% below the forward) {fall:.4f}"


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        for result in subscribe(sys.argv[1], prefix=sys.argv[2] if sys.argv[2:] else "despd"):
            print(describe(result), flush=True)
