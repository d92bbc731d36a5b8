"""An SMTP server that takes mail only after STARTTLS and a login, and keeps it in `mail.txt`."""

import signal
import ssl
import sys
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

port, certificate, key, username, password = sys.argv[1:]


class Keeper:
    async def handle_DATA(self, _server, _session, envelope):
        Path("mail.txt").write_bytes(envelope.content)
        return "250 Kept"


def authenticate(_server, _session, _envelope, _mechanism, given):
    is_right = (given.login.decode(), given.password.decode()) == (username, password)
    return AuthResult(success=is_right, handled=False)


tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
tls.load_cert_chain(certificate, key)
Controller(
    Keeper(),
    hostname="127.0.0.1",
    port=int(port),
    server_hostname="localhost",
    ready_timeout=60,
    tls_context=tls,
    require_starttls=True,
    auth_required=True,
    authenticator=authenticate,
).start()
signal.pause()
