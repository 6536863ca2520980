"""The payload functions, on frames that os-ken's packet library builds."""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, icmp, icmpv6, ipv4, ipv6, packet, tcp, udp

from ryu_app.lab.workers import packets
from ryu_app.lab.workers.counters import read_counters
from ryu_app.lab.workers.handlers import make_handler

KEY = "ab" * 32
TEXT = b"attack at dawn, " * 80
FLOWS = [(version, protocol) for version in (4, 6) for protocol in ("tcp", "udp", "icmp")]
quick = settings(derandomize=True, max_examples=150, deadline=None)


def frame(payload, version=4, protocol="udp", hops=64, **fragment):
    built = packet.Packet()
    built.add_protocol(ethernet.ethernet("0e:00:00:00:00:01", "0e:00:00:00:00:02", 0x800 if version == 4 else 0x86DD))
    number = {"tcp": 6, "udp": 17, "icmp": 1 if version == 4 else 58}[protocol]
    if version == 4:
        built.add_protocol(ipv4.ipv4(proto=number, ttl=hops, src="10.0.0.1", dst="10.0.0.2", **fragment))
    else:
        built.add_protocol(ipv6.ipv6(nxt=number, hop_limit=hops, src="fd00::1", dst="fd00::2"))
    if protocol != "icmp":
        built.add_protocol(tcp.tcp(1234, 80, seq=7) if protocol == "tcp" else udp.udp(1234, 80))
        built.add_protocol(payload)
    elif version == 4:
        built.add_protocol(icmp.icmp(data=icmp.echo(1, 2, payload)))
    else:
        built.add_protocol(icmpv6.icmpv6(128, data=icmpv6.echo(1, 2, payload)))
    built.serialize()
    return packets.parse(bytes(built.data)).frame  # without Ethernet's padding


@pytest.fixture(scope="module")
def function(tmp_path_factory):
    def make(kind, **options):
        folder = tmp_path_factory.mktemp(kind)
        handler = make_handler({"kind": kind, "key": KEY, "level": 1} | options, folder)

        def through(data, reply=False):
            return handler(packets.parse(data), reply)

        through.counts = lambda: read_counters(folder)
        return through

    return make


@pytest.mark.parametrize(("version", "protocol"), FLOWS)
@pytest.mark.parametrize("payload", [b"odd", TEXT])
def test_a_new_payload_gets_the_lengths_and_checksums_of_a_fresh_packet(version, protocol, payload):
    parsed = packets.parse(frame(b"before", version, protocol) + bytes(9))
    assert parsed.payload == b"before"
    assert parsed.with_payload(payload) == frame(payload, version, protocol)


@pytest.mark.parametrize(("version", "protocol"), FLOWS)
@pytest.mark.parametrize(("first", "second"), [("encrypt", "decrypt"), ("compress", "decompress")])
def test_a_pair_hides_the_payload_and_restores_it_both_ways(function, version, protocol, first, second):
    near, far, original = function(first), function(second), frame(TEXT, version, protocol)
    for between, restore in (
        (near(original), far),
        (far(original, reply=True), lambda data: near(data, reply=True)),
        (near(original, reply=None), lambda data: far(data, reply=None)),
    ):
        assert TEXT[:32] not in between
        assert len(between) == len(original) + 28 if first == "encrypt" else len(between) < len(original) / 4
        assert restore(between) == original


def test_decrypt_rejects_what_its_key_did_not_seal(function):
    decrypt, sealed = function("decrypt"), function("encrypt")(frame(TEXT))
    forged = sealed[:-1] + bytes([sealed[-1] ^ 1])
    strangers = [forged, frame(TEXT), frame(b"x"), function("encrypt", key="cd" * 32)(frame(TEXT))]
    assert [decrypt(data) for data in strangers] == [None] * 4
    assert decrypt.counts()["rejected"] == 4


def test_no_two_packets_share_a_nonce(function):
    encrypt = function("encrypt")
    assert len({packets.parse(encrypt(frame(TEXT))).payload[:12] for _ in range(50)}) == 50


@pytest.mark.parametrize("fragment", [{"flags": 1}, {"offset": 185}])
def test_fragments_are_encrypted_and_not_compressed(function, fragment):
    original = frame(TEXT, **fragment)
    sealed = function("encrypt")(original)
    assert TEXT[:16] not in sealed
    assert function("decrypt")(sealed) == function("compress")(original) == original


def test_an_icmp_error_keeps_the_headers_it_quotes_and_hides_the_rest(function):
    quoted = frame(TEXT[:200], protocol="tcp")[packets.ETHERNET :]
    error = bytearray(frame(quoted, protocol="icmp"))
    error[34] = 3  # destination unreachable
    sealed = function("encrypt")(bytes(error))
    assert quoted[:40] in sealed
    assert TEXT[:16] not in sealed


def test_compress_leaves_noise_alone_and_nests(function):
    compress, decompress, noise = function("compress"), function("decompress"), frame(os.urandom(1400))
    assert compress(noise) == decompress(noise) == noise
    once = compress(frame(TEXT))
    assert decompress(compress(once)) == once


@pytest.mark.parametrize("action", ["report", "drop"])
def test_patterns_are_counted_and_reported_or_dropped(function, action, capsys):
    ids = function("ids", patterns={"dawn": "(?i)AT DAWN", "dusk": "dusk"}, action=action)
    assert ids(frame(b"hello")) == frame(b"hello")
    assert ids(frame(TEXT)) == (None if action == "drop" else frame(TEXT))
    assert ids.counts() == {"matched": 1, "dropped": action == "drop", "matched dawn": 1, "matched dusk": 0}
    assert capsys.readouterr().out == "10.0.0.1 > 10.0.0.2 matched dawn\n"


@pytest.mark.parametrize("version", [4, 6])
def test_routing_spends_a_hop(version):
    own = bytes.fromhex("020001000001")
    sent = packets.routed(frame(b"x", version), own)
    assert sent == bytes.fromhex("0e0000000002") + own + frame(b"x", version, hops=63)[12:]
    assert packets.routed(frame(b"x", version, hops=1), own) is None


def test_no_damaged_frame_crashes_a_function(function):
    functions = [function(kind) for kind in ("encrypt", "decrypt", "compress", "decompress")]

    @quick
    @given(st.sampled_from(FLOWS), st.dictionaries(st.integers(12, 89), st.integers(0, 255)), st.integers(0, 140))
    def check(flow, damage, length):
        data = bytearray(frame(TEXT[:48], *flow))
        for place, value in damage.items():
            data[place] = value
        data = bytes(data[:length])
        for through in functions if packets.parse(data) else ():
            result = through(data)
            assert result is None or (result[:14] == data[:14] and packets.routed(result, bytes(6)) != b"")

    check()
