"""A relay with many idle servers, with many clients at once, and beside a direct connection.

It runs in a network namespace of its own, in which a firewall lets no hole be punched.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from lab import CLIENT, MIB, SERVER, Lab, status, until

SERVERS, CLIENTS = 200, 50
BIG, SMALL = 2048 * MIB, 8 * MIB
RELAY_PORT, DIRECT_PORT = 4211, 4210
FIREWALL = f"""add table ip bench; add chain ip bench in {{ type filter hook input priority 0; }}
add rule ip bench in tcp flags == syn tcp dport != {{ {DIRECT_PORT}, {RELAY_PORT} }} drop"""


def processor_time(process):
    return int(Path(f"/proc/{process.pid}/schedstat").read_text().split()[0]) / 1e9


def fill(path, size):
    with open(path, "wb") as file:
        for _ in range(size // MIB):
            file.write(os.urandom(MIB))


def output(lab, home, *words):
    process = lab.start(*words, home=home, stdout=subprocess.PIPE)
    text = process.stdout.read().decode()
    assert process.wait() == 0, text
    return text.strip()


def start_servers(lab, log):
    """Each has its own key and folder. The first can be reached directly too."""
    (lab.top / "token").write_text(output(lab, lab.home, SERVER, "--relay-token"))
    via = ["--via", f"127.0.0.1:{RELAY_PORT}", "--relay-token-file", lab.top / "token"]
    for number in range(SERVERS):
        (lab.b / str(number)).mkdir()
        lab.start(SERVER, *via, lab.b / str(number), 0 if number else DIRECT_PORT, home=lab.top / f"server-{number}")
    until(lambda: log.read_text().count('"registered"') >= SERVERS, step=0.1)


def run_clients(lab, numbers, words):
    """Runs these clients at once, and gives the seconds that they took and the ways."""
    start, clients = time.monotonic(), []
    for number in numbers:
        with open(lab.top / f"out-{number}", "w") as out:
            command = [CLIENT, "--json", "--no-history", lab.a / str(number), *words(number)]
            clients.append(lab.start(*command, home=lab.top / f"client-{number}", stdout=out))
    statuses, seconds = [client.wait() for client in clients], time.monotonic() - start
    outputs = [(lab.top / f"out-{number}").read_text() for number in numbers]
    assert not any(statuses), outputs
    return seconds, {json.loads(text.splitlines()[-1]).get("via") for text in outputs}


def transfer(lab, words, way):
    """The seconds of a run that carries the big file, less those of a run that only connects; and those."""
    os.link(lab.top / "big", lab.b / "0" / "big")
    os.sync()
    (whole, ways), (idle, _) = (run_clients(lab, [0], lambda _: words) for _ in range(2))
    assert ways == {way} and (lab.a / "0" / "big").stat().st_size == BIG
    for side in lab.a, lab.b:
        (side / "0" / "big").unlink()
    run_clients(lab, [0], lambda _: words)
    return whole - idle, idle


def measure(lab):
    def row(what, figure):
        print(f"| {what} | {figure} |", flush=True)

    def memory(field):
        return f"{status(process.pid, field) / 1024:.1f} MiB"

    def invite(number):
        return output(lab, lab.top / f"server-{number}", SERVER, "--invite", "client", lab.b / str(number))

    log, by_name = lab.top / "log", ["--peer", "server"]
    process = lab.start(SERVER, "--json", "--relay", RELAY_PORT, stdout=lab.enter_context(open(log, "w")))
    until(lambda: "listening" in log.read_text())
    print("\n| a relay | |\n| --- | --- |")
    row("memory with no server", memory("VmRSS"))
    start_servers(lab, log)
    before = processor_time(process)
    time.sleep(20)
    row(f"memory with {SERVERS} idle servers", memory("VmRSS"))
    row("its share of a processor then", f"{(processor_time(process) - before) / 20:.2%}")

    tokens = [invite(number) for number in range(CLIENTS)]
    run_clients(lab, range(CLIENTS), lambda number: [*by_name, "--pair", tokens[number]])
    for number in range(CLIENTS):
        fill(lab.b / str(number) / "small", SMALL)
    seconds, ways = run_clients(lab, range(CLIENTS), lambda _: by_name)
    assert ways == {"relay"}
    row(f"{CLIENTS} clients at once, {SMALL // MIB} MiB each", f"{seconds:.1f} s")

    # With a pin, a connection over loopback is TLS like the relayed one.
    by_address = ["127.0.0.1", DIRECT_PORT]
    run_clients(lab, [0], lambda _: [*by_address, "--pair", invite(0)])
    fill(lab.top / "big", BIG)
    rounds = [(transfer(lab, by_address, None), transfer(lab, by_name, "relay")) for _ in range(3)]
    (direct, direct_idle), (relayed, relayed_idle) = (map(statistics.median, zip(*runs)) for runs in zip(*rounds))
    row(f"{BIG // MIB} MiB over direct TLS", f"{BIG / MIB / direct:.0f} MiB/s")
    row("the same through the relay", f"{BIG / MIB / relayed:.0f} MiB/s, {direct / relayed:.2f} times that")
    row("time that a failed punch adds", f"{relayed_idle - direct_idle:.1f} s")
    row("most memory in all this", memory("VmHWM"))


def relay(stack):
    """Memory stays small, and throughput is at least 0.7 times that of a direct connection."""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    subprocess.run(["unshare", "--net", *as_root, sys.executable, "-B", __file__], check=True)


if __name__ == "__main__":
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    assert not subprocess.check_output(["ip", "-o", "address"]), "run this with `make bench BENCH=relay`"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["nft", FIREWALL], check=True)
    with Lab() as scratch:
        measure(scratch)
