"""A stand-in for an OAuth 2 server. Its tokens are unsigned, as Kafka's default validator takes them."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from scripts.servers import HOST

CLIENT, SECRET = "despd", "s3cr3t-of-the-client"


def make_token(seconds):
    parts = {"alg": "none"}, {"sub": CLIENT, "iat": time.time() - 1, "exp": time.time() + seconds}
    return "".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.forms.append(parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        if server.is_down:
            status, body = 503, {"error": "temporarily_unavailable"}
        elif self.headers["Authorization"] != f"Basic {base64.b64encode(f'{CLIENT}:{SECRET}'.encode()).decode()}":
            status, body = 401, {"error": "invalid_client"}
        else:
            server.tokens.append(make_token(server.seconds))
            status, body = 200, {"access_token": server.tokens[-1], "expires_in": server.seconds}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def token_server(seconds):
    with ThreadingHTTPServer((HOST, 0), _Handler) as server:
        server.url = f"http://{HOST}:{server.server_port}/token"
        server.seconds, server.is_down, server.forms, server.tokens = seconds, False, [], []
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
