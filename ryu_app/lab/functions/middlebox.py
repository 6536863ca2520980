"""One function at work on one server: sets it up, names its process, and reads its counters."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from ryu_app.lab.cabling import set_ports
from ryu_app.lab.functions import kernel
from ryu_app.lab.functions.options import WORKERS, CommandOptions, FirewallOptions, kind_of, options_of
from ryu_app.lab.layout import FunctionInstance
from ryu_app.lab.programs import Program, python_module
from ryu_app.lab.system import command_in, entered, run, set_kernel
from ryu_app.lab.workers.counters import read_counters

_READY = "forwarding"  # a worker prints this once it listens


class Middlebox:
    """``server`` is the /proc folder that holds the server's namespaces, and ``folder`` is for its files."""

    def __init__(self, instance: FunctionInstance, server: Path, folder: Path) -> None:
        self._instance = instance
        self._server = server
        self._folder = folder
        self._kind = kind_of(instance.function)
        self._options = options = options_of(instance.function)
        self._routed = instance.function.mode == "routed"
        self.in_kernel = self._kind not in WORKERS and instance.function.mode != "tap"
        if isinstance(options, CommandOptions):
            self.in_kernel = options.forwarding == "kernel" if options.forwarding else self._routed

    def install(self, lab_key: str, working_folder: str) -> Program | None:
        """Set up the kernel's part, and return the program that does the rest, if it has one."""
        self._folder.mkdir(parents=True)
        with entered(self._server):
            self._set_up_kernel()
        instance, function = self._instance, self._instance.function
        environment = {key: value for key, value in os.environ.items() if key != "PATHFOLD_TOKEN"} | {
            "PATHFOLD_IN": instance.inner,
            "PATHFOLD_OUT": instance.outer,
            "PATHFOLD_SERVER": instance.server,
            "PATHFOLD_FUNCTION": function.name,
            "PATHFOLD_FOLDER": str(self._folder),
            "PATHFOLD_SNAT": function.snat or "",
            "PATHFOLD_SNAT6": function.snat6 or "",
            "PYTHONUNBUFFERED": "1",
            "PYTHONIOENCODING": "utf-8",
        }
        if isinstance(self._options, CommandOptions):
            words, ready = list(function.command or ()), self._options.ready or ""
        elif self._kind in WORKERS:
            settings = {"kind": self._kind, "routed": self._routed, "key": lab_key, "ready": _READY}
            settings |= {"tap": function.mode == "tap", "has_sides": instance.has_sides}
            settings |= {key: value for key, value in self._options if value is not None}
            (self._folder / "settings.json").write_text(json.dumps(settings))
            words, ready = python_module("ryu_app.lab.workers.frame_loop"), _READY
        else:
            return None
        return Program(
            instance.title,
            command_in(self._server, words, working_folder),
            self._folder / "output.log",
            environment,
            is_ready=lambda program: ready in program.output(),
            on_restarted=lambda: set_ports(instance.cables, up=True),
            on_exit=self._ended,
        )

    def counters(self) -> dict[str, Any]:
        """Return the IP packets and bytes that entered each side, and the counts of this kind of function."""
        table = kernel.table_name(self._instance)
        with entered(self._server):
            listing = json.loads(run("nft", "--json", "list", "ruleset"))["nftables"]
        own = [(kind, item) for entry in listing for kind, item in entry.items() if item.get("table") == table]
        counters = {item["name"]: item for kind, item in own if kind == "counter"}
        received, returned = counters.pop("received"), counters.pop("returned")
        details = {name: counter["packets"] for name, counter in counters.items()}
        for flow in (element["elem"] for kind, item in own if kind == "set" for element in item.get("elem", ())):
            details["{} > {} {} {}".format(*flow["val"]["concat"])] = flow["counter"]["packets"]
        if self._kind in WORKERS:
            details |= read_counters(self._folder)
        return {
            "server": self._instance.server,
            "function": self._instance.function.name,
            "type": self._kind,
            "packets": received["packets"],
            "bytes": received["bytes"],
            "reply_packets": returned["packets"],
            "reply_bytes": returned["bytes"],
            "details": details,
        }

    def _set_up_kernel(self) -> None:
        instance = self._instance
        if self.in_kernel and self._routed:
            kernel.route(instance)
        else:
            kernel.silence(instance)
            if self.in_kernel:
                kernel.bridge(instance, filtered=self._kind == "firewall")
        rules = kernel.counting_rules(instance, monitor=self._kind == "monitor")
        if isinstance(self._options, FirewallOptions):
            rules += kernel.firewall_rules(instance, self._options)
        elif self._kind == "nat":
            rules += kernel.nat_rules(instance)
        run("nft", "--file", "-", stdin=rules)
        if self._kind in ("firewall", "nat"):
            # A flow may pass twice, or with its payloads resized by another function.
            set_kernel({"netfilter/nf_conntrack_tcp_be_liberal": 1})

    def _ended(self, status: int) -> str:
        """Take the ports down, so that the controller sees a dead server, unless it only set the kernel up."""
        with entered(self._server):
            bridged = "master" in json.loads(run("ip", "-json", "link", "show", "dev", self._instance.inner))[0]
        if not status and (self.in_kernel or bridged):
            return ""
        set_ports(self._instance.cables, up=False)
        return ", so its ports are down"
