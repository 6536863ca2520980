"""The kernel's part of a function: a bridge or routes between its interfaces, and its nftables rules.

A server's functions share its network namespace. Each has its own routing tables and connection-tracking zone.
"""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import ip_network
from pathlib import Path

from ryu_app.lab.functions.options import FirewallOptions
from ryu_app.lab.layout import FunctionInstance
from ryu_app.lab.system import batch, set_kernel
from ryu_app.model.match import PortRange
from ryu_app.rules import function_probes

# A routed function's own address on each interface, and its next hop, for which the controller answers.
_ADDRESSES = {"-4": ("169.254.0.2/32", "169.254.0.1"), "-6": ("fe80::2/64", "fe80::1")}
_ERROR_SOURCE = "fdfe::2/128"  # a NAT or router on the way back would not forward an error from a link-local address
_FIRST_TABLE = 1000
_PROBE = f"ip daddr {function_probes.TARGET} udp dport {function_probes.PORT}"  # treated as any packet, but not counted


def table_name(instance: FunctionInstance) -> str:
    """Return the name of the function's nftables tables."""
    return f"pathfold_{instance.alias}"


def _bridge(instance: FunctionInstance) -> str:
    return f"{instance.alias}-br"


def _sides(instance: FunctionInstance) -> dict[str, str]:
    """Return, for each interface, the one that its packets leave by."""
    return {instance.inner: instance.outer, instance.outer: instance.inner}


def _side_number(instance: FunctionInstance, interface: str) -> int:
    """Return the mark of the packets that enter by an interface, which is also the number of their routing table."""
    return _FIRST_TABLE + 2 * instance.number + (interface != instance.inner)


def silence(instance: FunctionInstance) -> None:
    """Keep the server's own IP stack off the function's interfaces."""
    set_kernel({f"ipv6/conf/{interface}/disable_ipv6": 1 for interface in _sides(instance)})


def _has_br_netfilter() -> bool:
    """Return whether bridges can show their packets to inet tables.

    The lab never loads that module: it would put the machine's own bridges behind the machine's firewall.
    """
    return Path("/proc/sys/net/bridge").exists()


def bridge(instance: FunctionInstance, *, filtered: bool) -> None:
    """Pass every frame to the other interface unchanged. ``filtered`` shows them to br_netfilter, if it is there."""
    if _has_br_netfilter():
        set_kernel({f"bridge/bridge-nf-call-{tables}": 0 for tables in ("iptables", "ip6tables", "arptables")})
    name = _bridge(instance)
    calls = f"nf_call_iptables {filtered:d} nf_call_ip6tables {filtered:d}"
    lines = [f"link add name {name} type bridge mcast_snooping 0 {calls}", f"link set dev {name} addrgenmode none"]
    for interface, other in _sides(instance).items():
        hairpin = "on" if interface == other else "off"
        lines.append(f"link set dev {interface} master {name}")
        lines.append(f"link set dev {interface} type bridge_slave learning off hairpin {hairpin}")
    batch([*lines, f"link set dev {name} up"], "ip")


def route(instance: FunctionInstance) -> None:
    """Route every packet out of the other interface, and an ICMP error back out of the one that its cause came by."""
    set_kernel({"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1})
    set_kernel({"ipv4/fwmark_reflect": 1, "ipv6/fwmark_reflect": 1})  # an error has the mark of its cause
    for interface in ("all", *_sides(instance)):
        set_kernel({f"ipv4/conf/{interface}/{key}": 0 for key in ("rp_filter", "send_redirects")})
        set_kernel({f"ipv4/conf/{interface}/accept_local": 1})  # another function's errors have this one's address
    for family, (address, next_hop) in _ADDRESSES.items():
        lines = [f"address add {address} dev {interface}" for interface in _sides(instance)]
        if family == "-6":
            lines += [f"address add {_ERROR_SOURCE} dev {interface} nodad" for interface in _sides(instance)]
        for interface, other in _sides(instance).items():
            table = _side_number(instance, interface)
            lines.append(f"route add default via {next_hop} dev {other} onlink table {table}")
            lines.append(f"rule add iif {interface} table {table}")
            lines.append(f"rule add iif lo fwmark {_side_number(instance, other)} table {table}")
        batch(lines, "ip", family)


def _table(family: str, instance: FunctionInstance, *parts: str) -> str:
    return "\n".join([f"table {family} {table_name(instance)} {{", *parts, "}\n"])


def _chain(name: str, hook: str, *rules: str) -> str:
    return "\n".join([f"chain {name} {{", f"type {hook};", *rules, "}"])


def _counters(*names: str) -> list[str]:
    return [f"counter {name} {{}}" for name in names]


def _family(instance: FunctionInstance) -> str:
    """Return the family of tables that sees the function's packets. For "bridge" the kernel loads what it needs."""
    return "bridge" if instance.function.mode == "wire" and not _has_br_netfilter() else "inet"


def _own(instance: FunctionInstance) -> str:
    """Match the packets that this function forwards. An inet table sees a bridge, and not its ports."""
    names = [_bridge(instance)] if instance.function.mode == "wire" and _has_br_netfilter() else _sides(instance)
    return "iifname { " + ", ".join(f'"{name}"' for name in names) + " }"


def _zone(instance: FunctionInstance) -> str:
    own_zone = f"{_own(instance)} ct zone set {instance.number}"
    return _chain("own_zone", "filter hook prerouting priority -300", own_zone)  # "raw", a name that bridges lack


def counting_rules(instance: FunctionInstance, *, monitor: bool) -> str:
    """Mark and count the IP packets that enter each interface; for a monitor, by protocol and by flow too."""
    parts = _counters("received", "returned")
    by_protocol, by_flow = [], []
    if monitor:
        protocols = {"tcp_packets": "tcp", "udp_packets": "udp", "icmp_packets": "{ icmp, ipv6-icmp }"}
        parts += _counters(*protocols)
        by_protocol = [f"meta l4proto {protocol} counter name {name}" for name, protocol in protocols.items()]
        for ip, address in (("ip", "ipv4_addr"), ("ip6", "ipv6_addr")):
            key = f"{address} . {address} . inet_proto . inet_service"
            parts.append(f"set flows_{ip} {{ type {key}; flags dynamic, timeout; timeout 10m; size 4096; }}")
            flow = f"{ip} saddr . {ip} daddr . meta l4proto . th dport"
            by_flow.append(f"meta l4proto {{ tcp, udp }} update @flows_{ip} {{ {flow} counter }}")
    for interface, counter in zip(_sides(instance), ("received", "returned"), strict=False):
        parts.append(
            _chain(
                f"count_{counter}",
                f'filter hook ingress device "{interface}" priority 0',
                "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept",
                "ip6 daddr ff02::1 accept",  # the controller's ping, which asks a routed function for its MAC
                f"{_PROBE} accept",
                f"meta protocol {{ ip, ip6 }} counter name {counter} meta mark set {_side_number(instance, interface)}",
                *by_protocol,
                *(by_flow if counter == "received" or not instance.has_sides else ()),
            )
        )
    return _table("netdev", instance, *parts)


def _port_rules(ranges: Iterable[PortRange], verdict: str) -> list[str]:
    return [f"meta l4proto {{ tcp, udp }} th dport {low}-{high} {verdict}" for low, high in ranges]


def firewall_rules(instance: FunctionInstance, options: FirewallOptions) -> str:
    """Let connections start from the in side alone, if it has sides, and not to blocked ports."""
    refuse = "counter name blocked drop"
    rules = [
        f"{_own(instance).replace('{', '!= {')} accept",
        "ct state established,related accept",
    ]
    if instance.has_sides:
        rules.append(f"meta mark {_side_number(instance, instance.outer)} counter name unsolicited drop")
    blocked, allowed = (any(a <= function_probes.PORT <= b for a, b in r or ()) for r in (options.block, options.allow))
    if blocked or not (allowed or options.allow is None):
        rules.append(f"{_PROBE} drop")
    rules += _port_rules(options.block, refuse)
    if options.allow is not None:
        rules += [*_port_rules(options.allow, "accept"), f"meta l4proto {{ tcp, udp }} {refuse}"]
    chains = [_zone(instance), _chain("policy_check", "filter hook forward priority filter", *rules)]
    return _table(_family(instance), instance, *_counters("blocked", "unsolicited"), *chains)


def nat_rules(instance: FunctionInstance) -> str:
    """Rewrite the sources of connections that start on the in side."""
    translate, refuse = [], []
    for ip, pool in (("ip", instance.function.snat), ("ip6", instance.function.snat6)):
        if pool:
            prefix = ip_network(pool)
            target = f"prefix to {prefix}" if prefix.num_addresses > 1 else f"to {prefix.network_address}"
            family = f"meta nfproto ipv{prefix.version}"
            if prefix.version == 4:
                translate.append(f'oifname "{instance.outer}" {_PROBE} snat ip {target}')
            translate.append(f'oifname "{instance.outer}" {family} counter name connections snat {ip} {target}')
            refuse.append(f"{_own(instance)} ct state new {ip} daddr {prefix} counter name unsolicited drop")
            refuse.append(f"{_own(instance)} {family} ct state invalid drop")
    return _table(
        "inet",
        instance,
        *_counters("connections", "unsolicited"),
        _zone(instance),
        _chain("policy_check", "filter hook forward priority filter", *refuse),
        _chain("translate", "nat hook postrouting priority 100", *translate),
    )
