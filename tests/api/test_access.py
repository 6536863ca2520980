"""The token, TLS, and the checks that keep other origins' pages out."""

import ssl

import pytest
import requests

from ryu_app import InputError
from ryu_app.api import start_api
from ryu_app.api.routes import OPERATIONS
from tests.api.certificates import make_certificate
from tests.api.harness import Client, chain, next_event, serving

PRIVATE = [(op.method, op.path.replace("{id}", "web")) for op in OPERATIONS if op.path != "/healthz"]
PRIVATE.append(("GET", "/no/such/path"))


def test_every_call_but_health_and_the_page_needs_the_token():
    with serving(token="sesame\n") as api:
        for method, path in PRIVATE:
            for header in (None, "Bearer", "Bearer sesam", "Bearer sesamé", "Basic sesame", "sesame"):
                reply = api.call(method, path, headers={"Authorization": header})
                assert reply.problem(401).startswith("Authorization: ")
                assert reply.headers["WWW-Authenticate"].startswith("Bearer ")
        assert api.call("GET", "/healthz").status == 200
        page = api.call("GET", "/")
        assert (page.status, page.headers.get_content_type()) == (200, "text/html")
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]
        api.headers = {"Authorization": "bearer sesame", "Host": "controller.example"}
        assert api.submit(chain("web")).status == 201


@pytest.mark.parametrize("host", ["0.0.0.0", "::", ""])
def test_no_listening_beyond_loopback_without_a_token(api, host):
    with pytest.raises(InputError, match=r"^token: is required .* set PATHFOLD_TOKEN"):
        start_api(api.service, host=host, port=0, token="")


@pytest.mark.parametrize("token", [" ", "two words", "é"])
def test_a_token_that_no_client_could_send_is_refused(api, token):
    with pytest.raises(InputError, match=r"^token: must be printable ASCII"):
        start_api(api.service, host="127.0.0.1", port=0, token=token)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Origin", "https://other.example"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
        ("Host", "rebound.example:8080"),
        ("Host", "127.0.0.1.rebound.example"),
        ("Host", "localhost:80@rebound.example"),
    ],
)
def test_another_origin_can_neither_drive_nor_read(api, name, value):
    api.submit(chain("web"))
    for method, path in [*PRIVATE, ("OPTIONS", "/v1/requests")]:
        reply = api.call(method, path, headers={name: value})
        assert reply.problem(403).startswith(f"{name}: ")
        assert not any(header.lower().startswith("access-control-") for header in reply.headers)
    assert api.get("/v1/status")["last_event"] == 1


@pytest.mark.parametrize(
    "content_type", [None, "text/plain", "application/x-www-form-urlencoded", "multipart/form-data"]
)
def test_what_a_form_can_send_is_refused_with_the_fix(api, content_type):
    reply = api.call("POST", "/v1/requests", chain("web"), {"Content-Type": content_type})
    assert reply.problem(415).endswith("with curl add -H 'Content-Type: application/json'")
    assert api.states() == {}


def test_own_page_links_tunnels_and_named_hosts_work():
    with serving(allowed_hosts=["Pathfold.lab"]) as api:
        for host in (f"127.0.0.1:{api.port}", "localhost:9000", "[::1]:9000", "pathfold.lab"):
            headers = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
            headers["Content-Type"] = "Application/JSON; charset=utf-8"
            assert api.call("POST", "/v1/requests?dry_run=true", chain("web"), headers).status == 200
        assert api.call("GET", "/", headers={"Sec-Fetch-Site": "cross-site"}).status == 200


def test_requests_needs_no_special_care(api):
    with requests.Session() as session:
        session.trust_env = False
        assert session.post(f"{api.url}/v1/requests", json=chain("web")).status_code == 201
        assert session.post(f"{api.url}/v1/reload").status_code == 200


def test_tls(tmp_path):
    cert, key = make_certificate(tmp_path)
    with serving(tls_cert=cert, tls_key=key) as plain, plain.socket() as stalled:
        stalled.sendall(b"\x16\x03")  # a handshake that never ends holds up nobody
        with pytest.raises(ssl.SSLCertVerificationError):
            Client(plain.port, tls=ssl.create_default_context()).get("/healthz")
        assert plain.submit(chain("web")).problem(400) == "scheme: this port speaks TLS; use https://"
        api = Client(plain.port, tls=ssl.create_default_context(cafile=cert))
        with api.events() as stream:
            assert api.submit(chain("web")).status == 201
            assert next_event(stream)["request"] == "web"
        api.submit(bytes(8 * 2**20)).problem(413)
        assert api.get("/openapi.json")["info"]["title"] == "Pathfold"


def test_bad_tls_files_are_named(api, tmp_path):
    cert, key = make_certificate(tmp_path)
    locked_cert, locked_key = make_certificate(tmp_path, "locked", b"secret")
    for files, message in (
        ((None, key), "tls_cert: is required with tls_key"),
        ((cert, f"{key}.missing"), "tls_key: .*missing: No such file"),
        ((locked_cert, key), "tls_key: .* is not the key of"),
        ((locked_cert, locked_key), "tls_key: .* is encrypted"),
        ((key, cert), "tls_cert: .* must hold a PEM certificate"),
        ((cert, None), "tls_cert: .* its PEM private key"),
    ):
        with pytest.raises(InputError, match=message):
            start_api(api.service, host="127.0.0.1", port=0, tls_cert=files[0], tls_key=files[1])
