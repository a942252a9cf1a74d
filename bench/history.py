"""How the cost of a history grows with its runs. A watch makes a run of each save."""

import os
import resource
import statistics
import time

from lab import CLIENT, Lab

FEW, MANY = 2_000, 20_000
SAVES = 15


def lay_out(lab, runs):
    """A pair whose history has so many runs of an earlier pair, each of which deleted one file in `d`."""
    for text in "first", "second":
        (lab.a / "note").write_text(text)
        lab.timed(CLIENT, lab.a, lab.b)
    [folder], start = lab.home.rglob("history-1"), int(time.time()) - 86_400
    for number in range(10, runs + 10):
        stamp = time.strftime("%Y%m%dT%H%M%S.000000000Z", time.gmtime(start + number))
        version = folder / f"{stamp}_abcdef-{number}_1_1_n{number}" / "d" / f"file-{number}"
        version.parent.mkdir(parents=True)
        version.write_text("x")
        os.utime(version, (0, 0))
    return folder


def processor_time():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(runs):
    """For each task its seconds: by the clock, and of the processor, which leave out waiting for the disk."""
    with Lab() as lab:
        folder = lay_out(lab, runs)

        def run(*flags):
            before = processor_time()
            return lab.timed(CLIENT, *flags, lab.a, lab.b)[0], processor_time() - before

        def save(number):
            (lab.a / "note").write_text(f"save {number}")
            return run()

        # The first save finds a history that somebody else has touched, and counts it anew.
        seconds = {"a save": statistics.median_low([save(number) for number in range(SAVES + 1)][1:])}
        seconds["`--history`"] = min(run("-v", "--history", ".") for _ in range(3))
        seconds["`--restore DIR --at`"] = run("--restore", "d", "--at", "2d")
        assert len(os.listdir(lab.a / "d")) == len(os.listdir(lab.b / "d")) == runs
        # A restore never prunes, and its own run stays until the next sync.
        save("after the restore")
        seconds["pruning half of them"] = run("--history-size", f"{runs * 8}K")
        assert runs // 3 < len(os.listdir(folder)) < runs * 2 // 3
        return seconds


def history(stack):
    """Ten times the runs may cost ten times as much, and a save the same."""
    few, many = measure(FEW), measure(MANY)
    print(f"\n| with a history of | {FEW:,} runs | {MANY:,} runs | ratio | ratio of processor time |")
    print("| --- | --- | --- | --- | --- |")
    for task in few:
        ratios = " | ".join(f"{large / small:.1f}" for small, large in zip(few[task], many[task]))
        print(f"| {task} | {few[task][0]:.3f} s | {many[task][0]:.3f} s | {ratios} |", flush=True)
