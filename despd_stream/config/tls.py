"""Loads the certificate files that the Kafka and Redis settings name."""

import ssl
from pathlib import Path

from despd_stream.errors import DespdError


def load_tls(ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    """Return a TLS client context that checks the server's certificate and name."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file:
            # An encrypted key then fails, where OpenSSL would wait for someone to type its password.
            context.load_cert_chain(cert_file, key_file, password="")
    except OSError as error:
        files = ", ".join(str(path) for path in (ca_file, cert_file, key_file) if path)
        raise DespdError(f"cannot load TLS files ({files}), which must be PEM and not encrypted: {error}") from None
    return context
