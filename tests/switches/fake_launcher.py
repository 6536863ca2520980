"""A launcher in simulated time, whose instances are on a rig's switches."""

from collections import defaultdict

from ryu_app.model.network import instance_name


class FakeRun:
    def __init__(self, clock, seconds, finish):
        self._clock, self._end, self._finish, self.error = clock, clock() + seconds, finish, None

    def has_ended(self):
        if self._finish and self._clock() >= self._end:
            self.error, self._finish = self._finish(), None
        return not self._finish

    def kill(self):
        self._finish = None


class FakeLauncher:
    """``faults`` has by (verb, name) whether a run "fails", "hangs", or "lies": ends well, and has done nothing.

    A stopped instance passes no frames. Its ports are "down", "up", or "missing", and then return with new numbers if
    the topology names them.
    """

    timeout = 10

    def __init__(self, rig, network):
        self._rig, self.calls, self.running, self.faults, self.seconds = rig, [], set(), {}, 0.2
        self.stopped_ports, self._runs, self._numbers = defaultdict(lambda: "down"), {}, iter(range(1000, 60_000))
        self.ports, self._named = {}, network.port_names
        for server, function in network.on_demand:
            node = network.nodes[server]
            self.ports[instance_name(server, function)] = network.function_ports(node, node.functions[function])
            self.set_running(instance_name(server, function), False)

    def run(self, verb, instance):
        name = instance_name(*instance)
        assert name not in self._runs or not self._runs[name]._finish, f"two runs at once for {name}"
        self.calls.append(f"{verb} {name}")
        fault = self.faults.get((verb, name))

        def finish():
            if not fault and (name in self.running) != (verb == "start"):
                self.set_running(name, verb == "start")
            return "ended with status 1: no licence" if fault == "fails" else None

        self._runs[name] = FakeRun(lambda: self._rig.now, 1e9 if fault == "hangs" else self.seconds, finish)
        return self._runs[name]

    def set_running(self, name, running):
        rig = self._rig
        (self.running.add if running else self.running.discard)(name)
        for stated in self.ports[name]:
            switch, number = rig.switches[stated[0]], rig.renumbered.get(stated, stated[1])
            if number not in switch.ports:
                if running:
                    new = next(self._numbers) if stated in self._named else number
                    rig.renumbered = rig.renumbered | ({stated: new} if new != number else {})
                    rig.cables.pop((switch.name, number), None)
                    rig._fake = None
                    switch.add_port(new, switch.port_name(number))
            elif not running and self.stopped_ports[name] == "missing":
                switch.delete_port(number)
            else:
                switch.set_port(number, running or self.stopped_ports[name] == "up")
        near, far = ((stated[0], rig.renumbered.get(stated, stated[1])) for stated in self.ports[name])
        rig.cables = {key: end for key, end in rig.cables.items() if key != near} | ({near: far} if running else {})
