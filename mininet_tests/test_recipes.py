"""The manual's load balancer and proxy, from its own files, with real TCP. These run on one framework."""

import socket
import threading
from contextlib import suppress

import pytest

from mininet_tests.commands import save_manual_files
from mininet_tests.harness import PATIENCE, SILENCE, start_lab
from ryu_app.model.documents import read_document

VIRTUAL = "192.0.2.80", 80


def answer_with(name, listener):
    """Tell each caller who answers, and whom it takes the caller for."""
    with suppress(OSError):
        while True:
            connection, (peer, _) = listener.accept()
            with connection:
                connection.sendall(f"{name} {peer} ".encode() + connection.makefile("rb").read())


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    save_manual_files(folder)
    with start_lab(folder / "shop.yaml") as lab:
        for document in read_document(folder / "legs.yaml"):
            lab.accept(document)
        listeners = {name: lab.open_socket(name, socket.AF_INET, socket.SOCK_STREAM) for name in ("web1", "web2")}
        for name, listener in listeners.items():
            listener.bind((lab.address(name), 8080))
            listener.listen()
            threading.Thread(target=answer_with, args=[name, listener], daemon=True).start()
        yield lab, folder
        for listener in listeners.values():
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()


def call(lab, client, address, timeout=PATIENCE):
    with lab.open_socket(client, socket.AF_INET, socket.SOCK_STREAM) as connection:
        connection.settimeout(timeout)
        connection.connect(address)
        connection.sendall(b"x" * 50_000)
        connection.shutdown(socket.SHUT_WR)
        return tuple(connection.makefile().read().split())


def assert_balances(lab):
    before = lab.seen()
    for client in ("c1", "c2"):
        answers = {call(lab, client, VIRTUAL) for _ in range(2)}
        assert answers == {(name, lab.address("front"), "x" * 50_000) for name in ("web1", "web2")}
    for function in ("m1/firewall", "m1/monitor"):
        assert lab.seen()[function]["bytes"] - before[function]["bytes"] > 4 * 50_000
    with pytest.raises(TimeoutError):
        call(lab, "c1", (lab.address("web1"), 8080), SILENCE)


def test_the_proxy(shop):
    lab, folder = shop
    proxy = lab.spawn("front", ["python3", folder / "proxy.py"])
    assert proxy.stdout.readline() == "listening\n"
    assert_balances(lab)
    lab.close()


def test_the_load_balancer(shop):
    lab, folder = shop
    lab.run("front", "sh", folder / "balance.sh")
    assert_balances(lab)
    lab.run("front", "nft", "delete", "table", "ip", "balance")
