"""Lists and names in a match, through the commands and for a tenant."""

from tests.api.harness import chain
from tests.api.tenancy import TOPOLOGY, tenants

MATCH = {"protocol": ["udp", "tcp"], "dst_port": ["https", "http"], "dscp": "EF", "dst_ip": ["fd00::2", "10.0.0.2"]}


def test_submit_explain_update_and_export(pathfold, api, tmp_path):
    shown = pathfold("submit", "-", request=chain("web", match=MATCH, description="a: #1\n\x1b")).stdout
    assert "match: to 10.0.0.2,fd00::2 tcp,udp to port 80,443 DSCP 46" in shown
    packet = "explain", "h1", "h2", "--dst-port", "HTTPS", "--dscp", "ef", "--protocol"
    told = pathfold(*packet, "udp", "--ip-version", 6).stdout
    assert "it matches request web" in told and "a: #1 \\x1b" in told
    assert "it takes protocol tcp or udp, not sctp" in pathfold(*packet, "sctp").stdout
    assert "did you mean 'https'" in pathfold("explain", "h1", "h2", "--dst-port", "htps", status=2).stderr
    (file := tmp_path / "all.yaml").write_text(pathfold("export").stdout)
    assert "1 unchanged" in pathfold("apply", file).stdout
    pathfold("update", "web", "match.protocol=udp,sctp", "match.dst_port=sip", "match.dscp=CS3", "match.dst_ip=")
    assert api.states()["web"]["match"] == {"protocol": ["udp", "sctp"], "dst_port": 5060, "dscp": 24}


def test_a_tenants_lists_stay_within_its_hosts_and_its_bound_on_rules(tmp_path):
    nodes = TOPOLOGY["nodes"] | {"h2": {"kind": "host", "routes": ["10.2.0.0/16"]}}
    match = {"protocol": "tcp", "dst_port": 80, "dst_ip": [f"10.2.{number}.1" for number in range(200)]}
    with tenants(tmp_path, TOPOLOGY | {"nodes": nodes}) as clients:
        assert clients.red.submit(chain("one", match=match)).json["match"]["dst_ip"] == match["dst_ip"]
        assert "400 combinations" in clients.red.submit(chain("two", match=match | {"dst_port": "1,3"})).problem(403)
        assert clients.red.submit(chain("three", match={"dst_ip": ["10.0.0.2", "10.0.0.4"]})).status in (403, 422)
