"""The commands with several URLs: on real controllers that share a PostgreSQL, and on stand-ins that misbehave."""

import contextlib
import json
import signal
import ssl
from urllib.parse import quote

import pytest

from ryu_app.cli import leader_search
from ryu_app.lab.private_postgres import PrivatePostgres
from ryu_app.webserver import Server
from tests.api.certificates import make_certificate
from tests.api.harness import chain
from tests.cli.test_event_stream import started
from tests.running import ROOT, eventually, serve


def test_nothing_is_missed_or_done_twice_over_a_freeze_and_a_kill(pathfold, monkeypatch):
    with PrivatePostgres(durable=False) as database, contextlib.ExitStack() as stack:
        options = "--no-switches", "--state", database.url, "--leader-timeout", 1
        both = [stack.enter_context(serve(ROOT / "topologies/small.yaml", *options, framework="os-ken")) for _ in "ab"]
        monkeypatch.setenv("PATHFOLD_URL", ",".join(each.wait_until_listening().url for each in both))
        pathfold("submit", "-", request=chain("web", 80, 300))
        watch = stack.enter_context(started("watch", "--json", "--count", "4"))
        wait = stack.enter_context(started("submit", "-", "--wait", request=chain("mail", 25, 300)))
        [first] = eventually(lambda: [each for each in both if each.call("GET", "/healthz")[0] == 200])
        [second] = set(both) - {first}

        stack.callback(first.process.send_signal, signal.SIGCONT)
        first.process.send_signal(signal.SIGSTOP)
        unnamed = json.loads(pathfold("submit", "-", "--json", request=chain(None, 22, 1)).stdout)["id"]
        first.process.send_signal(signal.SIGCONT)
        eventually(lambda: first.call("GET", "/v1/status")[1]["last_event"] == 3)
        second.stop(signal.SIGKILL)
        pathfold("leave", "web")

        assert (wait.wait(30), watch.wait(30)) == (0, 0) and wait.stdout.read().startswith("mail: accepted")
        events = [(each["id"], each["type"], each["request"]) for each in map(json.loads, watch.stdout)]
        assert events == [
            (2, "standby", "mail"),
            (3, "accepted", unnamed),
            (4, "departed", "web"),
            (5, "accepted", "mail"),
        ]

        monkeypatch.setattr(leader_search, "_ELECTION_TIMEOUT", 0.2)
        monkeypatch.setattr(leader_search, "_READ_TIMEOUT", 0.2)
        database.stop()
        eventually(lambda: first.call("GET", "/healthz")[0] == 503)
        assert "no leader is known" in pathfold("leave", "mail", status=1).stderr
        listed = pathfold("list")
        assert "mail" in listed.stdout and f"from the follower {first.url}" in listed.stderr


@contextlib.contextmanager
def stand_in(answer, tls=None):
    """Yield the URL of a server that gives ``answer(environ)``: a status and a document, or None to break off."""

    def application(environ, start_response):
        status, document = answer(environ) or (200, None)
        body = json.dumps(document).encode()
        kind = "application/problem+json" if status >= 400 else "application/json"
        length = len(body) + (document is None)
        headers = [("Content-Type", kind), ("Content-Length", str(length)), ("Pathfold-Version", "0")]
        start_response(f"{status} Status", headers)
        return [body]

    with contextlib.closing(Server(application, "127.0.0.1", 0, tls)) as server:
        yield f"http{'s' if tls else ''}://127.0.0.1:{server.port}"


def following(leader):
    return lambda _: (503, {"status": 503, "detail": "this controller is a follower", "leader": leader})


@pytest.fixture
def losing(api):
    """Two URLs of one service. The first leads until it has passed on one change, whose answer it loses."""
    changes = []

    def pass_on(environ):
        body, headers = environ["wsgi.input"].read() or None, {"If-Match": environ.get("HTTP_IF_MATCH")}
        answer = api.call(environ["REQUEST_METHOD"], quote(environ["PATH_INFO"]), body, headers)
        return answer.status, answer.json

    def first(environ):
        if changes:
            return following(None)(environ)
        if environ["REQUEST_METHOD"] == "GET":
            return 200, {}
        changes.append(pass_on(environ))
        return None

    def second(environ):
        return (pass_on if changes else following(None))(environ)

    with stand_in(first) as one, stand_in(second) as other:
        yield "--url", one, "--url", other


@pytest.mark.parametrize("body", [chain(None), {"ID": None, **chain(None)}, [chain(None, 1), chain("named", 2)]])
def test_a_submission_whose_answer_was_lost_counts_once(api, pathfold, losing, body):
    if isinstance(body, dict):
        body = {key: value for key, value in body.items() if key != "id"}
    assert "the call was repeated" in pathfold("submit", "-", *losing, request=body).stderr
    assert len(api.states()) == (len(body) if isinstance(body, list) else 1)


def test_a_departure_whose_answer_was_lost_counts_as_done(api, pathfold, losing):
    api.submit(chain("a b"))
    assert json.loads(pathfold("leave", "a b", "--json", *losing).stdout)["departed"] == "a b" and not api.states()
    pathfold("leave", "a b", *losing, status=1)


def test_a_refused_repeat_says_that_the_first_try_may_have_counted(api, pathfold, losing):
    etag = api.submit(chain("web")).headers["ETag"]
    result = pathfold("update", "web", "--bandwidth", 7, "--if-match", etag, "--json", *losing, status=1)
    assert json.loads(result.stdout)["outcome"] == "unknown" and "may have taken effect" in result.stderr
    assert api.get("/v1/requests/web")["request"]["bandwidth"] == 7


def test_one_url_does_not_repeat_a_change(api, pathfold, losing):
    assert "may have taken effect" in pathfold("submit", "-", *losing[:2], request=chain(None), status=3).stderr


def test_a_follower_leads_the_way_only_if_no_token_would_go_there(api, pathfold, monkeypatch):
    monkeypatch.setattr(leader_search, "_ELECTION_TIMEOUT", 0.2)
    heard = []
    with stand_in(following(api.url)) as follower:
        assert pathfold("submit", "-", "--url", follower, request=chain("web")).stdout.startswith("web: accepted")
    monkeypatch.setenv("PATHFOLD_TOKEN", "sesame")
    with stand_in(heard.append) as unlisted, stand_in(following(unlisted)) as follower:
        assert f"the leader is {unlisted}; if you trust" in pathfold("leave", "web", "--url", follower, status=1).stderr
    assert not heard


def test_a_follower_on_https_does_not_lead_to_http(pathfold, monkeypatch, tmp_path):
    monkeypatch.setattr(leader_search, "_ELECTION_TIMEOUT", 0.2)
    heard, (cert, key) = [], make_certificate(tmp_path)
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(cert, key)
    with stand_in(heard.append) as plain, stand_in(following(plain), tls) as follower:
        assert "if you trust" in pathfold("leave", "web", "--url", follower, "--cacert", cert, status=1).stderr
    assert not heard


@pytest.mark.parametrize("form", ["{},{}", " {} , {},", "{} {}"])
def test_the_list_in_any_form_and_with_a_dead_controller(api, pathfold, monkeypatch, form):
    with stand_in(None) as dead, stand_in(None) as also_dead:
        pass
    monkeypatch.setenv("PATHFOLD_URL", form.format(dead, api.url))
    assert pathfold("list").stdout == pathfold("list", "--url", form.format(dead, api.url)).stdout == "no requests\n"
    said = pathfold("list", "--url", form.format(dead, also_dead), status=3).stderr
    assert dead in said and also_dead in said and said.count("\n") == 1
    assert "--url: must be like" in pathfold("list", "--url", form.format(dead, "http://"), status=2).stderr


def test_of_unrelated_controllers_the_last_url_is_called(api, pathfold):
    heard = []
    with stand_in(lambda environ: heard.append(environ["REQUEST_METHOD"]) or (200, {})) as earlier:
        pathfold("submit", "-", "--url", earlier, "--url", api.url, request=chain("web"))
    assert "POST" not in heard and api.get("/v1/requests/web")["state"] == "accepted"
