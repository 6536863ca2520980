"""Two tenants with the same id and a gateway in common, on real switches."""

from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from tests.api.tenancy import Clients, write_tokens

GATEWAY = HOST | {"routes": ["0.0.0.0/0"]}
TOPOLOGY = topology(
    {"s1": SWITCH, "s2": SWITCH, "h1": HOST, "h2": HOST, "gw": GATEWAY, "m1": server(firewall={})},
    ["h1 s1", "h2 s1", "s1 s2", "m1 s2", "gw s2"],
)


def test_each_tenant_carries_and_counts_only_its_own_traffic(ryu, tmp_path):
    terms = {"red": {"hosts": ["h1", "gw"], "max_bandwidth": 50}, "blue": {"hosts": ["h2", "gw"]}}
    path = write_tokens(tmp_path / "tokens.json", **terms)
    with start_lab(TOPOLOGY, ryu, {"PATHFOLD_TOKENS": str(path)}) as lab:
        api = Clients(lab.port, path)

        def packets(tenant):
            return tenant.get("/v1/requests/web")["counters"]["packets"]

        for tenant, host in ((api.red, "h1"), (api.blue, "h2")):
            assert tenant.submit(request("web", host, "gw", "firewall")).status == 201
            eventually(lambda tenant=tenant: tenant.get("/v1/requests/web")["installed"])
        assert lab.drops("h1", "h2", 80)  # red's default route does not take in blue's host
        assert lab.carries("h2", "gw", 80)
        eventually(lambda: packets(api.blue))
        assert packets(api.red) == 0
        hops = api.blue.get("/v1/traces/web")["forward"]
        assert all(hop["present"] and "cookie" not in hop for hop in hops)
        assert api.blue.get("/v1/explain?source=h2&destination=gw&seconds=0")["verdict"] == "carried"

        api.blue.call("DELETE", "/v1/requests/web")
        lab.settle()
        api.reload(**terms | {"red": None})
        assert lab.carries("h1", "gw", 80) and lab.drops("h2", "gw", 80)
        assert "Traceback" not in lab.log()
