"""A real daemon posts to an HTTPS webhook that only its proxy can reach."""

import json
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from tests.daemons import Daemon, wait_until
from tests.outside import program

CONFIG = """
[[receivers]]
name = "chat"
type = "webhook"
format = "text"
url = "https://chat.test/hook"
default = true

[[standing]]
name = "seen"
q = "count(a) > 0"
every = "100ms"
"""


def test_a_text_reaches_a_chat_tool_through_a_tunnel(tmp_path):
    cert, key, seen = tmp_path / "cert.pem", tmp_path / "key.pem", []
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=DNS:chat.test", "-out", cert, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *names], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(cert, key)

    class ProxyAndChat(BaseHTTPRequestHandler):
        timeout = 30

        def do_CONNECT(self):
            seen.append(self.path)
            self.send_response(200)
            self.end_headers()
            with tls.wrap_socket(self.request, server_side=True) as tunnel:
                ProxyAndChat(tunnel, self.client_address, self.server)

        def do_POST(self):
            seen.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), ProxyAndChat) as proxy:
        threading.Thread(target=proxy.handle_request, daemon=True).start()
        env = {"https_proxy": f"127.0.0.1:{proxy.server_port}", "no_proxy": "", "SSL_CERT_FILE": str(cert)}
        with Daemon(config=CONFIG, env=env) as daemon:
            daemon.send(["a x"])
            wait_until(lambda: daemon.status()["receivers"][0]["sent"], "the post")
    target, body = seen
    assert (target, list(body)) == ("chat.test:443", ["text"])
    assert body["text"].startswith("```\n[FIRING] seen\n")
