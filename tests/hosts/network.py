"""Hosts in Linux namespaces, joined by a bridge that has no route to anywhere else.

No namespace has a name, and nothing is added to the machine's own network. Each lives as long as its first
process, which waits on a pipe from this one. So however this process ends, the kernel ends every process on
every host, and removes the links, the rules and the mounts.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

SUBNET = "192.0.2"  # reserved for documentation, so it is no real host's
PATH = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin", "/sbin"])
_TOOLS = {"unshare": "util-linux", "nsenter": "util-linux", "ip": "iproute2", "nft": "nftables"}
_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_CHAIN = "add table bridge faults; add chain bridge faults forward { type filter hook forward priority 0; }"


def why_unavailable():
    """None if this machine can make the network."""
    for tool, package in _TOOLS.items():
        if shutil.which(tool, path=PATH) is None:
            return f"{tool} is not installed; it is in the Linux package {package}"
    script = f"ip link add name probe type bridge && ip link add type veth && nft '{_CHAIN}'"
    tried = subprocess.run(
        [*_UNSHARE, "sh", "-c", script], env={"PATH": PATH}, capture_output=True, text=True
    )
    if tried.returncode:
        return f"network namespaces need root, and a kernel with bridges and nftables: {tried.stderr.strip()}"
    return None


class Host:
    """Its own network, mounts and process ids."""

    def __init__(self, name, address=None):
        self.name, self.address, self.processes = name, address, []
        self.holder = subprocess.Popen(
            [*_UNSHARE, "sh", "-c", "echo ready && exec cat"],
            env={"PATH": PATH},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        if self.holder.stdout.readline() != b"ready\n":
            raise RuntimeError(f"The namespaces of {name} could not be made.")

    def start(self, *command, env=None, **options):
        """The process sees only these variables, and so none of the machine's proxies or credentials."""
        spaces = f"/proc/{self.holder.pid}/ns"
        enter = [
            "nsenter",
            f"--net={spaces}/net",
            f"--mount={spaces}/mnt",
            f"--pid={spaces}/pid_for_children",
        ]
        options = {"stdin": subprocess.DEVNULL, "text": True, **options}
        process = subprocess.Popen([*enter, *map(str, command)], env={"PATH": PATH, **(env or {})}, **options)
        self.processes.append(process)
        return process

    def run(self, *command):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        output, errors = process.communicate(timeout=120)
        if process.returncode:
            raise RuntimeError(f"{command} failed on {self.name}: {errors}")
        return output

    def hide(self, folder):
        """Give this host an empty folder of its own in that place."""
        self.run("mount", "--no-mtab", "-t", "tmpfs", "tmpfs", folder)

    def close(self):
        self.holder.stdin.close()
        for process in [*self.processes, self.holder]:
            process.wait(120)
        self.holder.stdout.close()


class Network(ExitStack):
    """The bridge is on a host of its own, where every fault is made."""

    def __init__(self):
        super().__init__()
        self.switch, self.count = Host("switch"), 0
        self.callback(self.switch.close)
        self.switch.run("ip", "link", "add", "name", "bridge0", "up", "type", "bridge")
        self.switch.run("nft", _CHAIN)

    def add(self, name):
        self.count += 1
        host = Host(name, f"{SUBNET}.{self.count}")
        self.callback(host.close)
        # The pair is made by a process that stays among the machine's process ids, to name the host by one.
        spaces = f"--net=/proc/{self.switch.holder.pid}/ns/net"
        pair = ["name", name, "up", "master", "bridge0", "type", "veth", "peer", "name", "eth0"]
        command = ["nsenter", spaces, "ip", "link", "add", *pair, "netns", str(host.holder.pid)]
        subprocess.run(command, env={"PATH": PATH}, check=True)
        host.run(
            "sh",
            "-c",
            f"ip address add {host.address}/24 dev eth0 && ip link set eth0 up && ip link set lo up",
        )
        return host

    def cut(self, host):
        """Nobody is told: connections stay open, and their packets go nowhere."""
        self.switch.run("ip", "link", "set", "dev", host.name, "down")

    @contextmanager
    def rule(self, match, verdict="drop"):
        """Applies to the packets that cross the bridge. Gives a function that counts the bytes that matched."""
        added = self.switch.run(
            "nft", "--echo", "--handle", f"add rule bridge faults forward {match} counter {verdict}"
        )
        handle = int(added.partition("# handle")[2].split()[0])

        def matched():
            listed = json.loads(self.switch.run("nft", "--json", "list chain bridge faults forward"))
            (rule,) = (
                each["rule"] for each in listed["nftables"] if each.get("rule", {}).get("handle") == handle
            )
            return next(each["counter"]["bytes"] for each in rule["expr"] if "counter" in each)

        try:
            yield matched
        finally:
            self.switch.run("nft", f"delete rule bridge faults forward handle {handle}")
