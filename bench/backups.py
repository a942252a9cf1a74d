"""A vault in a folder beside restic and Borg, which go one way. Needs Debian's restic and borgbackup."""

import os
import subprocess

from lab import CLIENT, MIB, Lab, linux_source
from peers import edit, race, row

TOOLS = ["tlvsync", "restic", "Borg"]
HEADER = "| work | tlvsync | restic | Borg | ratio | target |\n| --- | --- | --- | --- | --- | --- |"
SECRETS = ["env", *(f"{name}=a long passphrase" for name in ("TLVSYNC_PASSPHRASE", "RESTIC_PASSWORD", "BORG_PASSPHRASE"))]


class Backup(Lab):
    def __init__(self, tool, source):
        super().__init__(source)
        self.out = self.top / "out"
        self.out.mkdir()
        last = 'borg extract "$0::$(borg list --short --last 1 "$0")"'
        prepare, self.command, self.restore = {
            "tlvsync": (["true"], [CLIENT, "--vault", self.a, self.b], [f"HOME={self.top}/bare", CLIENT, "--vault", self.out, self.b]),
            "restic": (
                ["restic", "-r", self.b, "init"],
                ["restic", "-r", self.b, "backup", self.a],
                ["restic", "-r", self.b, "--no-cache", "restore", "latest", "--target", self.out],
            ),
            "Borg": (
                ["borg", "init", "-e", "repokey", self.b],
                ["borg", "create", "-C", "zstd", f"{self.b}::{{now:%s.%f}}", self.a],
                ["env", "-C", self.out, "sh", "-c", last, self.b],
            ),
        }[tool]
        self.timed(*SECRETS, *prepare)

    def run(self, flush=False):
        seconds, peak = self.timed(*SECRETS, *self.command, flush=flush)
        stored = sum(path.stat().st_size for path in self.b.rglob("*") if path.is_file())
        return {"s": seconds, "MiB": peak / MIB, "kB": stored / 1000}


def vault(stack):
    print(f"\n{HEADER}")
    field = {tool: stack.enter_context(Backup(tool, linux_source())) for tool in TOOLS}
    first = race(field, flush=True)
    row("first sync", "s", first["s"], "restic", 0.5, TOOLS)
    row("... memory of the largest process", "MiB", first["MiB"], "restic", 1.0, TOOLS)
    row("... bytes stored", "MB", {tool: size / 1000 for tool, size in first["kB"].items()}, "restic", 0.9, TOOLS)
    row("nothing changed", "s", race(field, 3)["s"], "restic", 0.1, TOOLS)
    row("100 files edited", "s", race(field, 3, edit, True)["s"], "restic", 0.15, TOOLS)
    for contestant in field.values():
        contestant.command = contestant.restore
    row("all of it to a bare machine", "s", race(field, flush=True)["s"], "restic", 0.7, TOOLS)
    subprocess.run(["diff", "-rq", "--no-dereference", field["tlvsync"].a, field["tlvsync"].out], check=True)

    print("\n| one file of | into a vault | out of it |\n| --- | --- | --- |")
    for size in 128, 4096:
        with Backup("tlvsync", None) as ours:
            # The passphrase's 64 MiB are spent beforehand, or they would hide what a file takes.
            for command in ours.command, ours.restore:
                ours.timed(*SECRETS, *command)
            with open(ours.a / "big", "wb") as file:
                file.writelines(os.urandom(64 * MIB) for _ in range(size // 64))
            runs = [ours.timed(*SECRETS, *command, flush=True) for command in (ours.command, ours.restore)]
            cells = " | ".join(f"{seconds:.1f} s, {peak / MIB:.0f} MiB" for seconds, peak in runs)
            print(f"| {size:,} MiB | {cells} |", flush=True)
