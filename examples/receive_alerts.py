"""Print the alerts that are posted to a webhook: python examples/receive_alerts.py PORT

It listens on this machine alone, until Ctrl-C.
"""

import json
import sys
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer

seen: set[str] = set()


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        alert = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        # An alert may be delivered twice.
        if alert["id"] not in seen:
            seen.add(alert["id"])
            figures = ("measure", "value", "limit") if "measure" in alert else ("level", "bound")
            print(*(alert[name] for name in ("rule", "expiry", "event", "side", *figures)), flush=True)
        self.send_response_only(HTTPStatus.NO_CONTENT)
        self.end_headers()


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].isdecimal():
        sys.exit(__doc__)
    with HTTPServer(("127.0.0.1", int(sys.argv[1])), Receiver) as server, suppress(KeyboardInterrupt):
        server.serve_forever()
