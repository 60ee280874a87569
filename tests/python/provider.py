"""An OpenID Connect provider that signs everybody in as one user, and insists on PKCE."""

import base64
import hashlib
import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit


def encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def openssl(*arguments, given=b""):
    return subprocess.run(["openssl", *arguments], input=given, capture_output=True, check=True).stdout


@contextmanager
def other_server(answer):
    """Yields the URL of a server whose `answer(path, parameters)` gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            form = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
            url = urlsplit(self.path)
            status, headers, body = answer(url.path, dict(parse_qsl(form or url.query)))
            if not isinstance(body, bytes):
                headers, body = {"content-type": "application/json"}, json.dumps(body).encode()
            self.send_response(status)
            for name, value in {**headers, "access-control-allow-origin": "*"}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def provider(folder, user, client):
    """Yields its URL."""
    key, asked = folder / "provider.pem", {}
    openssl("genrsa", "-out", key, "2048")
    modulus = bytes.fromhex(openssl("rsa", "-in", key, "-noout", "-modulus").decode().partition("=")[2])

    def token(audience):
        claims = {"iss": url, "aud": audience, "sub": user, "iat": int(time.time()), "exp": int(time.time()) + 600}
        signed = ".".join(encoded(json.dumps(part).encode()) for part in [{"alg": "RS256", "kid": "1"}, claims])
        return f"{signed}.{encoded(openssl('dgst', '-sha256', '-sign', key, given=signed.encode()))}"

    def answer(path, given):
        if path == "/keys":
            return 200, {}, {"keys": [{"kty": "RSA", "kid": "1", "n": encoded(modulus), "e": "AQAB"}]}
        if path == "/authorize":
            asked.update(given)
            back = urlencode({"code": "granted", "state": given["state"]})
            return 302, {"location": f"{given['redirect_uri']}?{back}"}, b""
        if path == "/token":
            proof = encoded(hashlib.sha256(given["code_verifier"].encode()).digest())
            expected = (asked["code_challenge"], asked["redirect_uri"], "granted", client)
            if (proof, given["redirect_uri"], given["code"], given["client_id"]) != expected:
                return 400, {}, {"error": "invalid_grant"}
            tokens = {"access_token": token(asked["audience"]), "id_token": token(client)}
            return 200, {}, {**tokens, "token_type": "Bearer"}
        places = {"jwks_uri": "keys", "authorization_endpoint": "authorize", "token_endpoint": "token"}
        return 200, {}, {"issuer": url, **{name: f"{url}/{place}" for name, place in places.items()}}

    with other_server(answer) as url:
        yield url
