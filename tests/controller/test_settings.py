import socket
from types import SimpleNamespace

import pytest
from oslo_config import cfg

from ryu_app import InputError, listening
from ryu_app.listening import advertised_hosts, advertised_url, openflow_sockets
from ryu_app.settings import default_state, read_settings
from tests.running import serve


def read(tmp_path, section="topology = net.yaml", *flags, **environment):
    (path := tmp_path / "ryu.conf").write_text(f"[pathfold]\n{section}\n")
    conf = cfg.ConfigOpts()
    conf.register_cli_opts([cfg.StrOpt(name, default="0.0.0.0") for name in ("wsapi-host", "ofp-listen-host")])
    conf.register_cli_opts([cfg.StrOpt(name) for name in ("ctl-cert", "ctl-privkey", "ca-certs")])
    conf.register_cli_opts([cfg.IntOpt(name) for name in ("ofp-tcp-listen-port", "ofp-ssl-listen-port")])
    conf.register_cli_opt(cfg.IntOpt("wsapi-port", default=8080))
    conf(["--config-file", str(path), *flags])
    return read_settings(SimpleNamespace(CONF=conf), environment)


def test_both_ports_are_on_loopback_unless_told_otherwise(tmp_path):
    plain, told = read(tmp_path), read(tmp_path, "topology = a", "--wsapi-host=0.0.0.0", "--ofp-listen-host=0.0.0.0")
    assert (plain.host, plain.port, plain.openflow_host, plain.openflow_port) == ("127.0.0.1", 8080, "127.0.0.1", 6653)
    assert (told.host, told.openflow_host) == ("0.0.0.0", "0.0.0.0")


def test_the_old_openflow_port_is_used_only_if_no_port_is_given(tmp_path):
    flags = [], ["--ofp-tcp-listen-port=6653"], ["--ofp-tcp-listen-port=0"]
    assert [read(tmp_path, "topology = a", *each).old_openflow_port for each in flags] == [True, False, False]


def test_a_busy_old_port_is_only_a_warning(monkeypatch):
    warnings = []
    with socket.create_server(("127.0.0.1", 0)) as busy:
        monkeypatch.setattr(listening, "OLD_OPENFLOW_PORT", old := busy.getsockname()[1])
        [listener] = openflow_sockets("127.0.0.1", 0, True, warnings.append)
        listener.close()
    assert len(warnings) == 1 and f"cannot listen on 127.0.0.1:{old}: Address already in use" in warnings[0]


def test_pathfolds_own_rest_address_wins_over_the_managers(tmp_path):
    assert read(tmp_path, "topology = a", "--wsapi-port=81").port == 81
    own = read(tmp_path, "topology = a\nrest_host = ::1", "--wsapi-port=81", PATHFOLD_REST_PORT="0")
    assert (own.host, own.port) == ("::1", 0)


def test_a_controller_advertises_where_it_can_be_called(tmp_path):
    state = "postgresql://pf:p%24$x@db/pf?sslmode=require"
    shared = f"topology = a\nstate = {state}\n"
    assert read(tmp_path, shared).state == state and "p%24" not in repr(read(tmp_path, shared))
    for more, url, host in (
        ("rest_host = ::1\ntls_cert = c", "https://[::1]:81", "::1"),
        ("rest_host = 0.0.0.0", f"http://{socket.gethostname()}:81", socket.gethostname().lower()),
        ("advertise = https://pf1.example.net/pathfold/", "https://pf1.example.net/pathfold", "pf1.example.net"),
    ):
        settings = read(tmp_path, shared + more)
        assert (advertised_url(settings, 81), advertised_hosts(settings)) == (url, [host])


def test_a_variable_wins_over_the_file(tmp_path):
    settings = read(tmp_path, "topology = a\nForce = YES\nallowed_hosts = x, y\ntoken = secret", PATHFOLD_TOPOLOGY="b")
    assert (settings.topology, settings.force, settings.allowed_hosts) == ("b", True, ("x", "y"))
    assert "secret" not in repr(settings)


@pytest.mark.parametrize(
    ("section", "flags", "words"),
    [
        ("", [], "topology: is not set"),
        ("topolgy = a", [], "did you mean 'topology'"),
        ("topology = a\ntopology = b", [], "is given twice"),
        ("topology = a\nno_switches = maybe", [], "no_switches: must be true or false"),
        ("topology = a\naudit_interval = nan", [], "audit_interval: must be from"),
        ("topology = a\nleader_timeout = 0.2", [], "leader_timeout: must be from 0.5 to"),
        ("topology = a\nadvertise = pf1:8080", [], "advertise: must be a URL such as"),
        ("topology = a\nadvertise = http://me:secret@pf1", [], "advertise: .* with no user, password or query$"),
        ("topology = a\nadvertise = http://pf1:70000", [], "advertise: must be a URL"),
        ("topology = a\nadvertise = http://[1]", [], "advertise: must be a URL"),
        ("topology = a", ["--wsapi-port=70000"], "wsapi-port: must be from"),
        ("topology = a\nrest_port = http", [], "rest_port: must be from 0 to 65535, not 'http'"),
        ("topology = a\nrest_port = -1", [], "rest_port: must be from"),
        ("topology = a", ["--ca-certs=ca.pem"], "needs both a certificate and its private key"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, section, flags, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, section, *flags)


def test_each_topology_and_port_has_its_own_default_state():
    cases = ("/a/net.yaml", 8080), ("/b/net.yaml", 8080), ("/a/net.yaml", 8081), ("/a/../a/net.yaml", 8080)
    paths = [default_state(*case, {"XDG_STATE_HOME": "/state"}) for case in cases]
    assert len(set(paths)) == 3 and paths[0] == paths[3] and paths[0].startswith("/state/pathfold/net-")


def test_a_database_given_as_the_topology_is_not_shown():
    with serve("postgresql://me:secret@127.0.0.1/db") as controller:
        assert controller.process.wait(90) == 2
        assert "goes in --state" in controller.log() and "secret" not in controller.log()
