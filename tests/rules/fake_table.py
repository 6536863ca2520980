"""Walks packets through rules, cables and stand-ins for functions, with no switch."""

from functools import cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from ryu_app.rules import identifiers, pipeline
from ryu_app.rules.flows import OFPP_CONTROLLER, OFPP_IN_PORT

_TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}


class Packet(NamedTuple):
    src: str
    dst: str
    protocol: int = 6
    src_port: int = 40000
    dst_port: int = 80
    dscp: int = 0
    eth_src: int = 0
    eth_dst: int = 0
    later: bool = False  # a fragment after the first
    vlan: int | None = None
    icmp_type: int = 8
    vlan_pcp: int = 0
    reg7: int = 0

    @property
    def version(self):
        return 6 if ":" in self.src else 4

    def reply(self):
        return self._replace(src=self.dst, dst=self.src, src_port=self.dst_port, dst_port=self.src_port)

    def fields(self, in_port):
        found = {"in_port": in_port, "eth_src": self.eth_src, "eth_dst": self.eth_dst, "ip_dscp": self.dscp}
        found |= {f"ipv{self.version}_src": self.src, f"ipv{self.version}_dst": self.dst}
        found |= {"vlan_vid": 0 if self.vlan is None else 0x1000 | self.vlan, "reg7": self.reg7}
        found["eth_type"] = 0x0800 if self.version == 4 else 0x86DD
        found["ip_proto"] = 58 if (self.protocol, self.version) == (1, 6) else self.protocol
        if self.protocol == 1:
            found[f"icmpv{self.version}_type"] = self.icmp_type
        if self.later and self.version == 6:
            found["ip_proto"] = 44
        elif transport := _TRANSPORTS.get(self.protocol):
            ports = (0, 0) if self.later else (self.src_port, self.dst_port)
            found |= {f"{transport}_src": ports[0], f"{transport}_dst": ports[1]}
        return found


class Journey(NamedTuple):
    """``trail`` has each link crossed and each (server, function, side entered); ``tags`` those of the rules hit."""

    trail: list
    tags: set
    meters: list
    host: str | None
    packet: Packet
    copies: tuple = ()

    @property
    def functions(self):
        return [part[1] for part in self.trail if isinstance(part, tuple)]


class Copy(NamedTuple):
    """A copy that reached a tap's port, after its original had passed ``functions`` of them."""

    server: str
    function: str
    port: int
    links: list  # those between switches
    functions: int
    packet: Packet


@cache
def _nat_address(address, pool):
    return str(ip_network(pool).network_address + int(ip_address(address)) % ip_network(pool).num_addresses)


def nat_address(address, function):
    pool = function.snat6 if ":" in address else function.snat
    return _nat_address(address, pool) if pool else address


@cache
def within(address, prefix):
    return ip_address(address) in ip_network(prefix)


def _fits(match, fields):
    for name, value in match:
        found = fields.get(name)
        if found and isinstance(value, str) and "/" in value:
            found = value if within(found, value) else None
        if found is None or (found & value[1] != value[0] if isinstance(value, tuple) else found != value):
            return False
    return True


def _rewritten(packet, actions):
    for verb, *rest in actions:
        if verb == "set_field" and rest[0] != "vlan_vid":
            packet = packet._replace(**{rest[0]: rest[1]})
        elif verb == "copy_bits":
            (source, source_bit), (target, target_bit), count = rest
            assert packet.vlan is not None or "vlan_pcp" not in (source, target), f"{rest} on {packet}"
            mask = (1 << count) - 1
            bits, others = getattr(packet, source) >> source_bit & mask, getattr(packet, target) & ~(mask << target_bit)
            packet = packet._replace(**{target: others | bits << target_bit})
        else:
            assert (packet.vlan is None) == (verb == "push_vlan"), f"{verb} on {packet}"
            packet = packet._replace(vlan=rest[1] ^ 0x1000 if verb == "set_field" else 0 if rest else None, vlan_pcp=0)
    return packet


class FakeNetwork:
    """``rules(dpid, table, port)`` gives a switch's table, or at least the part of it that can match at a port."""

    ties_may_drop = False  # while an audit replaces rules by others that overlap them, either may take a packet

    def __init__(self, network, rules):
        self.network, self._rules = network, rules
        self._cables, self._plugs, self._leads = {}, {}, {}
        for link in network.links.values():
            ends = list(zip(link.ends, link.ports, strict=True))
            if all(link.ports):
                self._cables |= {ends[0]: (link.id, ends[1]), ends[1]: (link.id, ends[0])}
            else:
                self._leads |= dict.fromkeys(link.switch_ports, (link.id,))
                self._leads.setdefault(link.ends[link.ports.index(None)], (link.id,))
        for node in network.nodes.values():
            self._plugs |= dict.fromkeys(network.host_ports(node), (node, None))
            for function in node.functions.values():
                self._plugs |= dict.fromkeys(network.function_ports(node, function), (node, function))
        self._connections, self._ports, self._answers = {}, {}, {}

    def send(self, host, packet, leg=0):
        *_, journey = self.walk(host, packet, leg)
        return journey

    def _lead(self, node, place):
        """Return the link of a node that plugs straight in: the one at that place, if it has legs."""
        return list(self._leads.get(place if node.name in self.network.legs else node.name, ()))

    def walk(self, host, packet, leg=0):
        """Yield None whenever the packet is inside a function, and its Journey at the end. A bond sends on ``leg``."""
        node = self.network.nodes[host]
        ports = self.network.host_ports(node)
        place = ports[leg % len(ports)]
        trail, tags, meters = self._lead(node, place), set(), []
        copies = ()
        for _ in range(200):
            packet = packet._replace(reg7=0) if packet.reg7 else packet
            rule = self._look_up(place, packet)
            if rule is None or not rule.actions:
                break
            *rewrites, (_, out_port) = rule.actions
            assert out_port not in (OFPP_CONTROLLER, place[1]), "sent up, or out of its in port without IN_PORT"
            tags |= {identifiers.cookie_tag(rule.cookie)} - {identifiers.BASE_TAG}
            meters += [(rule.dpid, rule.meter)] if rule.meter else []
            for action in rewrites:
                if action[0] == "output":
                    copies += self._copy(place, action[1], packet, sum(isinstance(part, tuple) for part in trail))
                else:
                    packet = _rewritten(packet, [action])
            place = place if out_port == OFPP_IN_PORT else (place[0], out_port)
            if place in self._cables:
                link, place = self._cables[place]
                trail.append(link)
                continue
            if place not in self._plugs and self.network.renumbered:
                break  # the port has another number now
            node, function = self._plugs[place]
            if sharers := self.network.shared_ports.get(node.name):
                nodes = map(self.network.nodes.get, sharers)
                node = next(each for each in nodes if identifiers.mac_number(each.mac) == packet.eth_dst)
            assert packet.vlan == node.vlan, f"{node.name} got {packet}"
            lead = self._lead(node, place)
            if not function:
                assert packet.eth_dst == identifiers.mac_number(node.mac)
                yield Journey(trail + lead, tags, meters, node.name, packet, copies)
                return
            side, packet = self._process(node, function, place, packet)
            trail += [*lead, (node.name, function.name, side)]
            if packet is None:
                break
            yield None
            place = self.network.function_ports(node, function)[not side]
            trail += self._lead(node, place)
        else:
            raise AssertionError(f"a loop: {trail}")
        yield Journey(trail, tags, meters, None, packet, copies)

    def _copy(self, place, out_port, packet, functions):
        """Follow a copy. Return what a tap gets, if it is not dropped; it must reach nothing else."""
        links = []
        for _ in range(50):
            assert out_port != place[1], "out of its in port without IN_PORT"
            place = place if out_port == OFPP_IN_PORT else (place[0], out_port)
            if place not in self._cables:
                node, function = self._plugs[place]
                assert function and function.mode == "tap", f"a copy reached {node.name}"
                return (Copy(node.name, function.name, place[1], links, functions, packet),)
            link, place = self._cables[place]
            links.append(link)
            if not ((rule := self._look_up(place, packet)) and rule.actions):
                return ()
            *rewrites, (_, out_port) = rule.actions
            packet = _rewritten(packet, rewrites)
        raise AssertionError(f"a copy loops: {links}")

    def _look_up(self, place, packet):
        """Take a packet through a switch's tables. Return the rule at which it ends, with the actions on the way."""
        fields, table, applied = packet.fields(place[1]) | {"metadata": 0}, 0, ()
        while rule := self._best(self.network.nodes[place[0]].dpid, table, fields):
            if rule.actions[-1:] == (("resubmit", 0),):
                assert not fields["metadata"] >> 63, "it enters the pipeline twice"
                *rewrites, _ = rule.actions
                metadata = rewrites.pop()[2] if rewrites[-1][1:2] == ("metadata",) else 0
                packet, applied = _rewritten(packet, rewrites), (*applied, *rewrites)
                fields, table = packet.fields(place[1]) | {"metadata": metadata}, 0
            elif rule.goto in pipeline.TABLES and rule.goto != self.network.dataplane.unmatched:
                value, mask = rule.metadata or (0, 0)
                assert rule.goto > table
                fields["metadata"], table = fields["metadata"] & ~mask | value, rule.goto
            else:
                break
        return rule._replace(actions=applied + rule.actions) if applied and rule and rule.actions else rule

    def _best(self, dpid, table, fields):
        at, header = (dpid, table, fields["in_port"]), tuple(fields.values())
        rules = self._rules(*at)
        if self._answers.get(at, (None,))[0] is not rules:
            self._answers[at] = rules, {}
        answers = self._answers[at][1]
        if header not in answers:
            answers[header] = self._choose([rule for rule in rules if _fits(rule.match, fields)])
        return answers[header]

    def _choose(self, fitting):
        fitting.sort(key=lambda rule: -rule.priority)
        ways = {rule[5:]: rule for rule in fitting if rule.priority == fitting[0].priority}
        if all(
            rule.cookie == identifiers.SHARED_COOKIE and rule.priority in pipeline.CLAIM_PRIORITIES
            for rule in ways.values()
        ):
            ways = dict([*ways.items()][-1:])  # beyond a shared NAT either will do, as the walk's outcome must show
        if self.ties_may_drop:
            ways = {way: rule for way, rule in ways.items() if rule.actions or rule.goto} or dict([*ways.items()][:1])
        assert len(ways) < 2, f"a tie: {fitting}"
        fitting = list(ways.values())
        return fitting[0] if fitting else None

    def _process(self, node, function, place, packet):
        """Return the side entered (None if there is but one port) and what comes out, if anything."""
        ports = self.network.function_ports(node, function)
        side = ports.index(place) if ports[0] != ports[1] else None
        if function.mode == "routed":
            assert packet.eth_dst == identifiers.mac_number(function.macs[side or 0])
            packet = packet._replace(eth_src=packet.eth_dst, eth_dst=identifiers.GATEWAY_MAC)
        pool = function.snat6 if packet.version == 6 else function.snat
        if not pool:
            return side, packet
        if side:
            inside = self._connections.get((node.name, function.name, packet.reply()[:5]))
            return side, inside and packet._replace(dst=inside.src, dst_port=inside.src_port)
        outside = packet._replace(src=nat_address(packet.src, function))
        if pool.endswith(("/32", "/128")):
            outside = outside._replace(src_port=self._ports.setdefault(packet[:5], 50000 + len(self._ports)))
        self._connections[node.name, function.name, outside[:5]] = packet
        return side, outside
