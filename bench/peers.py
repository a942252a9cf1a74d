"""tlvsync beside Unison and rsync. Each table row is measured in one run, the tools in turn."""

import os
import random
import statistics
import subprocess
import time

from lab import CLIENT, MIB, SERVER, Lab, Wire, holds, linux_source, until

TOOLS = ["tlvsync", "Unison", "rsync"]
UNISON = ["-batch", "-silent", "-times", "-log=false"]
HEADER = "| work | tlvsync | Unison | rsync | floor | ratio | target |\n| --- | --- | --- | --- | --- | --- | --- |"


class Contestant(Lab):
    def __init__(self, tool, source=None, round_trip=None):
        super().__init__(source)
        remote = self.through_a_wire(tool, round_trip) if round_trip is not None else [self.b]
        self.command = {
            "tlvsync": [CLIENT, self.a, *remote],
            "Unison": ["unison", self.a, *remote, *UNISON],
            "rsync": ["rsync", "-a", "--delete", f"{self.a}/", *remote],
            "cp": ["cp", "-a", f"{self.a}/.", self.b],
        }[tool]

    def through_a_wire(self, tool, round_trip):
        owner = "uid = 0\ngid = 0\n" if os.getuid() == 0 else ""
        (self.top / "rsyncd").write_text(f"[b]\npath = {self.b}\nread only = no\nuse chroot = no\nmunge symlinks = no\n{owner}")
        server = {
            "tlvsync": [SERVER, "--bind", "127.0.0.1", self.b, "{port}"],
            "Unison": ["unison", "-socket", "{port}", "-listen", "127.0.0.1"],
            "rsync": ["rsync", "--daemon", "--no-detach", "--address=127.0.0.1", "--port={port}", f"--config={self.top}/rsyncd"],
        }[tool]
        self.wire = Wire(self, self.serve(*server)[1], round_trip)
        return {
            "tlvsync": ["127.0.0.1", self.wire.port],
            "Unison": [f"socket://127.0.0.1:{self.wire.port}/{self.b}"],
            "rsync": ["-z", f"rsync://127.0.0.1:{self.wire.port}/b/"],
        }[tool]

    def run(self, flush=False):
        sizes = self.wire.sizes if hasattr(self, "wire") else []
        sizes.clear()
        seconds, peak = self.timed(*self.command, flush=flush)
        return {"s": seconds, "MiB": peak / MIB, "kB": sum(sizes) / 1000}


def row(work, unit, figures, rival, target, tools=None):
    """By default the columns are the three tools, and `cp` or `du` as the floor."""
    columns = tools or [*TOOLS, rival if rival not in TOOLS else None]
    cells = [f"{figures[tool]:,.{2 if unit == 's' else 1}f} {unit}" if tool in figures else "" for tool in columns]
    ratio = figures["tlvsync"] / figures[rival]
    print(f"| {work} | {' | '.join(cells)} | {ratio:.3g}x {rival} | {target}{', missed' * (ratio > target)} |", flush=True)


def race(field, rounds=1, change=None, flush=False):
    """For each unit, each tool's median."""
    runs = {tool: [] for tool in field}
    for _ in range(rounds):
        for tool, contestant in field.items():
            if change:
                change(contestant.a)
            runs[tool].append(contestant.run(flush))
    return {unit: {tool: statistics.median(run[unit] for run in runs[tool]) for tool in field} for unit in ("s", "MiB", "kB")}


def line_up(stack, *arguments, tools=TOOLS):
    field = {tool: stack.enter_context(Contestant(tool, *arguments)) for tool in tools}
    stack.callback(field["tlvsync"].check)
    return field


def edit(tree):
    for path in sorted((tree / "fs").rglob("*.c"))[:100]:
        path.write_bytes(path.read_bytes() + b"/* edited */\n")


def touch(tree):
    subprocess.run(["find", tree, "-type", "f", "-exec", "touch", "{}", "+"], check=True)


def local(stack):
    field = line_up(stack, linux_source(), tools=[*TOOLS, "cp"])
    row("first sync, 78,000 files", "s", race(field, flush=True)["s"], "cp", 1.0)
    floor = field.pop("cp")
    floor.command = ["sh", "-c", 'du -s "$0" & du -s "$1"; wait', floor.a, floor.b]
    race(field)
    idle = race({**field, "du": floor}, 9)
    row("nothing changed", "s", idle["s"], "du", 1.2)
    row("... memory of the largest process", "MiB", idle["MiB"], "rsync", 1.5)
    row("100 files edited", "s", race(field, 5, edit, True)["s"], "rsync", 0.4)
    row("every file touched", "s", race(field, 1, touch, True)["s"], "rsync", 0.3)
    race(field)
    renamed = race(field, 1, lambda tree: (tree / "drivers").rename(tree / "moved"), True)
    row("folder of 31,000 files renamed", "s", renamed["s"], "Unison", 0.03)

    ours, waits = field["tlvsync"], []
    ours.start(*ours.command, "--watch")
    for save in range(41):
        here, there = [(ours.a, ours.b), (ours.b, ours.a)][save % 2]
        (here / "fs/ext4/inode.c").write_text(f"save {save}")
        waits.append(until(lambda: holds(there / "fs/ext4/inode.c", f"save {save}")))
        time.sleep(0.2)
    figures = {"tlvsync": statistics.median(waits[1:]) * 1000, "rsync": idle["s"]["rsync"] * 1000}
    row("watch: from a save to its arrival", "ms", figures, "rsync", 0.02)


def big(stack):
    source = stack.enter_context(Lab())
    with open(source.a / "big", "wb") as file:
        file.writelines(os.urandom(64 * MIB) for _ in range(32))
    row("one 2 GiB file", "s", race(line_up(stack, source.a, tools=[*TOOLS, "cp"]), flush=True)["s"], "cp", 1.0)


def network(stack):
    firsts = []
    for _ in range(5):
        field = line_up(stack, linux_source() / "fs", 0.05)
        firsts.append(race(field))
    seconds = {tool: statistics.median(first["s"][tool] for first in firsts) for tool in TOOLS}
    row("50 ms round trip: first sync of fs/", "s", seconds, "rsync", 0.8)
    row("... its bytes", "kB", firsts[-1]["kB"], "rsync", 1.0)
    race(field)
    idle = race(field, 3)
    row("... nothing changed", "s", idle["s"], "rsync", 0.35)
    row("... its bytes", "kB", idle["kB"], "Unison", 0.1)
    data = random.Random(1).randbytes(128 * MIB)
    race(field, 1, lambda tree: (tree / "big").write_bytes(data))
    inserted = race(field, 1, lambda tree: (tree / "big").write_bytes(data[: 50 * MIB] + b"!" + data[50 * MIB :]))
    row("... 1 byte inserted in 128 MiB", "kB", inserted["kB"], "rsync", 0.3)
    row("... folder renamed", "kB", race(field, 1, lambda tree: (tree / "xfs").rename(tree / "moved"))["kB"], "Unison", 0.01)


def reuse(stack):
    """The receiver has most of the content already, under another name."""
    field, (data, other) = line_up(stack, None, 0), (random.Random(seed).randbytes(64 * MIB) for seed in (1, 2))
    race(field, 1, lambda tree: (tree / "draft").write_bytes(data))

    def rename_and_edit(tree):
        (tree / "draft").unlink()
        (tree / "final").write_bytes(data[: 9 * MIB] + b"!" + data[9 * MIB :])

    row("64 MiB renamed and edited", "kB", race(field, 1, rename_and_edit)["kB"], "rsync", 0.01)
    twins = race(field, 1, lambda tree: [(tree / f"twin-{number}").write_bytes(other[: 16 * MIB]) for number in range(4)])
    row("4 equal new files of 16 MiB", "kB", twins["kB"], "Unison", 1.01)
