"""The topologies that the tests build."""

SWITCH, HOST = {"kind": "switch"}, {"kind": "host"}


def server(**functions):
    return {"kind": "server", "capacity": 5000, "functions": functions}


def topology(nodes, links, **more):
    """``links`` holds "a b", or "a b id", or "a b id capacity"."""
    documents = []
    for link in links:
        left, right, id, capacity = [*link.split(), None, None][:4]
        documents.append({"ends": [left, right], "capacity": capacity or 2000} | ({"id": id} if id else {}))
    return {"nodes": nodes, "links": documents} | more


# A triangle with one side doubled, where every link has the hosts' MTU. h4 and m3 have two links each.
TRIANGLE = topology(
    dict.fromkeys(("s1", "s2", "s3"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3", "h4"), HOST)
    | {
        "m1": server(firewall={}, monitor={}, lone={"ports": 40}, hop={"mode": "routed", "ports": 41}),
        "m2": server(ids={}, router={"mode": "routed"}, dpi={"mode": "routed"}),
        "m3": server(cache={}),
    },
    [
        *("s1 s2 north", "s1 s2 south", "s2 s3", "s3 s1"),
        *("h1 s1", "h2 s2", "h3 s1", "h4 s2", "h4 s3", "m1 s1", "m2 s2", "m3 s1", "m3 s3"),
    ],
)
NORTH_ONLY = ["south", "s2-s3", "s3-s1"]

# Every lab function, some in several forms, on two servers.
WORKSHOP = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2", "h3"), HOST)
    | {
        "m1": server(
            firewall={"options": {"block": [22, "6000-6010"]}},
            gate={"type": "firewall", "mode": "routed", "options": {"allow": 443}},
            nat={},
            single={"type": "nat", "snat": "100.99.0.1", "snat6": "fd99::1"},
            compress={},
            encrypt={},
        ),
        "m2": server(
            ids={},
            dpi={"options": {"patterns": {"secret": "top.secret"}, "action": "drop"}},
            monitor={},
            outer={"type": "nat"},
            border={"type": "firewall"},
            decompress={},
            lone_firewall={"type": "firewall", "ports": 50},
            lone_nat={"type": "nat", "ports": 51},
            lone_decrypt={"type": "decrypt", "ports": 52},
            decrypt={},
        ),
    },
    ["s1 s2 trunk", "h1 s1", "h2 s2", "h3 s1", "m1 s1", "m2 s2"],
)
