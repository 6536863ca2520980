"""Making and revoking tokens, reading the token file, and the commands as a tenant sees them."""

import hashlib
import json
import re

import pytest

from ryu_app import InputError
from ryu_app.admission.state.quotas import Quota
from ryu_app.service.access.token_file import digest, load_tokens, parse_tokens
from tests.api.harness import Client, chain
from tests.api.tenancy import BLUE_ENDS, tenants

HASH, OTHER = digest("one"), digest("two")
LAYOUTS = {
    "new.yaml": None,
    "new.json": None,
    "empty.yaml": "# ours\n",
    "none.yaml": "# ours\ntokens: []\n",
    "flow.yaml": f"tokens:\n  - {{name: ops, role: admin, sha256: {HASH}}}  # ours",
    "block.yaml": f"\ufefftokens:\r\n- name: ops\r\n  role: admin\r\n  sha256: {HASH.upper()}\r\n# ours\r\n",
    "json.txt": json.dumps({"tokens": [{"name": "ops", "role": "admin", "sha256": HASH}]}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_token_is_printed_once_and_only_its_hash_is_kept(pathfold, tmp_path, layout):
    path = tmp_path / layout
    if LAYOUTS[layout]:
        path.write_text(LAYOUTS[layout])
    name, terms = "r\u00e9d: {#1}", ["--role=tenant", "--hosts=h1, h2", "--max-bandwidth=1 Gbit/s", "--max-requests=0"]
    secret = pathfold("token", name, *terms, "--tokens", path).stdout.strip()
    assert len(secret) == 64 and secret not in path.read_text()
    made = load_tokens(str(path))[hashlib.sha256(secret.encode()).hexdigest()]
    assert made[:3] == (name, "tenant", Quota(frozenset({"h1", "h2"}), 1000, None, 0))
    again = pathfold("token", name, "--replace", "--tokens", path).stdout.strip()
    assert load_tokens(str(path))[digest(again)][:3] == made[:3] and made.sha256 not in path.read_text()
    pathfold("token", "last", "--role=viewer", "--tokens", path)
    for gone in [name] + ["ops"] * (HASH in load_tokens(str(path))):
        pathfold("token", gone, "--revoke", "--tokens", path)
    assert [token.name for token in load_tokens(str(path)).values()] == ["last"]
    assert ("# ours" in path.read_text()) == (layout in ("empty.yaml", "none.yaml", "block.yaml"))
    assert (path.stat().st_mode & 0o077 == 0) == layout.startswith("new")


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        (["ops", "--role=viewer"], "'ops' has a token already"),
        (["red"], "--role: is required"),
        (["red", "--role=tenant"], "hosts: is required for a tenant"),
        (["a/b", "--role=admin"], "name: 'a/b' holds a '/'"),
        (["red", "--role=tenant", "--hosts=h1", "--max-density=lots"], "max_density: must be a number"),
        (["opz", "--revoke"], "did you mean 'ops'"),
        (["ops", "--replace", "--role=viewer"], "--replace: takes no other option"),
        (["red", "--role=viewer"], "cannot be changed in its layout"),
    ],
)
def test_a_refused_token_is_not_printed_and_leaves_the_file_alone(pathfold, tmp_path, arguments, fault):
    path = tmp_path / "tokens.yaml"
    path.write_text(text := f"tokens: [{{name: ops, role: admin, sha256: {HASH}}}]\n")
    result = pathfold("token", *arguments, "--tokens", path, status=2)
    assert fault in result.stderr and (result.stdout, path.read_text()) == ("", text)


@pytest.mark.parametrize(
    ("second", "fault"),
    [
        ({"name": "ops"}, "tokens[1]: name: 'ops' is given twice"),
        ({"sha256": HASH.upper()}, "tokens[1]: sha256: is that of 'ops' too"),
        ({"sha256": "my-real-token"}, "tokens[1].sha256: must be the token's SHA-256 hash"),
        ({"sha256": digest("")}, "is the hash of an empty token"),
        ({"role": "tennant"}, "did you mean 'tenant'"),
        ({"hosts": ["h1"]}, "hosts: limits only a tenant"),
        ({"role": "tenant", "hosts": []}, "hosts: is required for a tenant"),
        ({"role": "tenant", "hosts": "h1", "max_bandwith": 5}, "did you mean 'max_bandwidth'"),
        ({"role": "tenant", "hosts": "h1", "max_bandwidth": -1}, "must be at least 0"),
    ],
)
def test_a_fault_in_the_file_is_named(second, fault):
    tokens = [
        {"name": "ops", "role": "admin", "sha256": HASH},
        {"name": "b", "role": "viewer", "sha256": OTHER} | second,
    ]
    with pytest.raises(InputError, match=re.escape(fault)) as raised:
        parse_tokens({"tokens": tokens})
    assert "my-real-token" not in str(raised.value)


def test_every_command_works_for_a_tenant_or_says_that_it_may_not(pathfold, tmp_path, monkeypatch):
    with tenants(tmp_path) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.ops.url)
        monkeypatch.setenv("PATHFOLD_TOKEN", "ops-secret")
        terms = ["--role=tenant", "--hosts=h1,h2", "--max-bandwidth=15", "--max-density=100"]
        secret = pathfold("token", "green", *terms, "--tokens", api.path).stdout.strip()
        assert Client(api.port, {"Authorization": f"Bearer {secret}"}).call("GET", "/v1/token").status == 401
        assert "tokens reloaded" in pathfold("reload").stdout
        api.blue.submit(chain("theirs") | BLUE_ENDS)
        monkeypatch.setenv("PATHFOLD_TOKEN", secret)
        assert "web: accepted" in pathfold("submit", "-", "--wait", request=chain("web")).stdout
        assert "5 of 15 Mbit/s are free" in pathfold("submit", "-", request=chain("over", 1)).stdout
        assert "'h3' is not among" in pathfold("submit", "-", request=chain("x") | BLUE_ENDS, status=1).stderr
        expected = {
            "whoami": r"Requests +2 of 1,000\nBandwidth +10 of 15 Mbit/s",
            "status": r"Tenant +green\nRequests +1 accepted, 1 on standby\nBenefit +1,000",
            "list": r"web +accepted.*\nover +standby",
            "show over": "position 1",
            "trace web": "firewall on m1",
            "network": r"m1 +firewall ids dpi +10 +400",
            "explain h1 h2 --dst-port 80": "it matches request web, which is accepted",
            "watch --after 0 --count 1": r"#1 +accepted +web .* by green",
            "update over --benefit 900": r"over: standby \(benefit 900",
            "leave web": "accepted from standby: over",
            "history web": r"#1 +accepted.*\n.*#4 +departed .* by green",
            "history --limit 1": r"older events.*\n.*#5 +accepted +over",
        }
        for command, pattern in expected.items():
            said = pathfold(*command.split()).stdout
            assert re.search(pattern, said) and "theirs" not in said, said
        for command in ("drain north", "reload", "unmatched"):
            assert (
                "'green' is a tenant, and this call is for the role admin"
                in pathfold(*command.split(), status=1).stderr
            )
