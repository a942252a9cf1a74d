"""Prints the tables of docs/performance.md. Run by `make bench`; `BENCH="local network"` picks some.

Needs Debian's linux-source-6.1, unison, rsync, restic, borgbackup, nftables and time, 25 GB of disk, and a machine with nothing
else to do.
"""

import contextlib
import sys

sys.dont_write_bytecode = True
import backups
import history
import limits
import peers
import relay

BENCHMARKS = [
    *(peers.local, peers.big, peers.network, peers.reuse, backups.vault),
    *(limits.scale, limits.huge, limits.team, limits.stall, limits.endurance, history.history, relay.relay),
]
by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
if unknown := set(sys.argv[1:]) - set(by_name):
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(by_name)}")
chosen = [by_name[name] for name in sys.argv[1:]] or BENCHMARKS
if chosen[0].__module__ == "peers":
    print(peers.HEADER)
for benchmark in chosen:
    with contextlib.ExitStack() as stack:
        benchmark(stack)
