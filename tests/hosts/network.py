"""Hosts on one machine: network namespaces that reach each other through a bridge, 1 ms apart, and nothing else."""

import contextlib
import os
import shutil
import signal
import subprocess
import time

import psutil

DELAY = 1  # milliseconds from one host to another
ENTER = """#!/bin/sh
# mpirun calls this in place of ssh.
while [ "${1#-}" != "$1" ]; do shift; done
host=${1##*.}
shift
exec ip netns exec "%s$host" unshare --uts sh -c "hostname host$host; $*"
"""


def ip(*words, check=True):
    return subprocess.run(["ip", *map(str, words)], check=check, capture_output=True, text=True)


class Network:
    def __init__(self, count, folder):
        self.prefix, self.hosts = f"spcp{os.getpid()}-", range(1, count + 1)
        self.hub, self.made, self.started = f"{self.prefix}hub", [], []
        self.enter = folder / "enter"
        self.enter.write_text(ENTER % self.prefix)
        self.enter.chmod(0o755)

    def name(self, host):
        return f"{self.prefix}{host}"

    @staticmethod
    def address(host):
        return f"10.77.0.{host}"

    def _start(self, namespace, *command, **options):
        self.started.append(subprocess.Popen(["ip", "netns", "exec", namespace, *map(str, command)], **options))
        return self.started[-1]

    def start(self, host, *command, **options):
        return self._start(self.name(host), *command, **{"stdin": subprocess.DEVNULL, **options})

    def _with_netem(self, host):
        own = self.name(host)
        ip("-n", own, "link", "add", "name", "wire", "type", "veth", "peer", "name", f"port{host}", "netns", self.hub)
        delay = "tc", "qdisc", "add", "dev", "wire", "root", "netem", "delay", f"{DELAY}ms"
        if ip("netns", "exec", own, *delay, check=False).returncode:
            ip("-n", own, "link", "delete", "wire")
            return False
        return True

    def _with_wirefilter(self, host):
        """What the host sends is delayed, and what it receives is not."""
        assert shutil.which("wirefilter"), "the kernel lacks netem; install Debian's vde-wirefilter and vdeplug"
        back, into_host = os.pipe()
        ends = (self.name(host), "wire"), (self.hub, f"port{host}")
        for namespace, device in ends:
            ip("-n", namespace, "tuntap", "add", "mode", "tap", "name", device)
            ip("-n", namespace, "link", "set", device, "txqueuelen", 10_000)
        plug = self._start(ends[0][0], "vde_plug", "tap://wire", stdin=back, stdout=subprocess.PIPE)
        pipes = {"stdin": plug.stdout, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        wire = self._start(self.hub, "wirefilter", "-d", DELAY, **pipes)
        self._start(self.hub, "vde_plug", f"tap://port{host}", stdin=wire.stdout, stdout=into_host)
        for end in (back, into_host):
            os.close(end)

    def build(self):
        for name in (self.hub, *map(self.name, self.hosts)):
            ip("netns", "add", name)
            self.made.append(name)
            ip("-n", name, "link", "set", "lo", "up")
        ip("-n", self.hub, "link", "add", "name", "hub", "up", "type", "bridge")
        for host in self.hosts:
            if not self._with_netem(host):
                self._with_wirefilter(host)
            ip("-n", self.hub, "link", "set", f"port{host}", "master", "hub", "up")
            ip("-n", self.name(host), "address", "add", f"{self.address(host)}/24", "dev", "wire")
            ip("-n", self.name(host), "link", "set", "wire", "up")
        deadline = time.monotonic() + 20  # MPI passes over a link that is not yet reported as running
        while not all("state UP" in ip("-n", self.name(h), "link", "show", "wire").stdout for h in self.hosts):
            assert time.monotonic() < deadline
            time.sleep(0.1)

    def cut(self, host):
        """Its packets are lost in silence, as behind a dead switch."""
        ip("-n", self.hub, "link", "set", f"port{host}", "nomaster")

    def mend(self, host):
        ip("-n", self.hub, "link", "set", f"port{host}", "master", "hub")

    def sent(self):
        """Bytes, by all hosts and with all headers."""
        counter = "cat", "/sys/class/net/wire/statistics/tx_bytes"
        return sum(int(ip("netns", "exec", self.name(host), *counter).stdout) for host in self.hosts)

    def processes(self):
        """All that live in these namespaces, which only we have entered."""
        found = []
        for pid in (int(pid) for name in self.made for pid in ip("netns", "pids", name).stdout.split()):
            with contextlib.suppress(psutil.Error):
                if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    found.append(psutil.Process(pid))
        return found

    def close(self):
        deadline = time.monotonic() + 30
        while left := self.processes():
            assert time.monotonic() < deadline, left
            for process in left:
                with contextlib.suppress(psutil.Error):
                    process.send_signal(signal.SIGKILL)
            time.sleep(0.1)
        for process in self.started:
            process.wait()
        for name in self.made:
            ip("netns", "delete", name)


@contextlib.contextmanager
def network(count, folder):
    hosts = Network(count, folder)
    try:
        hosts.build()
        yield hosts
    finally:
        hosts.close()
