"""tlvsync alone: many files, a huge file, many clients, many changes."""

import os
import statistics
import subprocess
import time
from pathlib import Path

from lab import CLIENT, MIB, SERVER, Lab, holds, status, until

FEW_FILES = ["sh", "-c", 'ulimit -n 256; exec "$0" "$@"', CLIENT]


def scale(stack):
    """Memory is the largest process's peak less that of an empty run. Half the files start on each side."""
    empty = stack.enter_context(Lab())
    floor = empty.timed(CLIENT, empty.a, empty.b)[1]
    print("\n| files | first sync | nothing changed | one file edited | every file touched | renamed | and undone |")
    print("| --- " * 7 + "|")
    for files, in_a_folder in (100_000, 1000), (1_000_000, 1000), (200_000, 10), (50_000, None), (200_000, None):
        with Lab() as lab:
            for number in range(files):
                group = number // in_a_folder if in_a_folder else number
                folder = (lab.a, lab.b)[group % 2] / f"folder-{group if in_a_folder else 0}"
                if number < 2 or (in_a_folder and number % in_a_folder == 0):
                    folder.mkdir(exist_ok=True)
                last = folder / f"file-{number:07}.txt"
                last.write_bytes(b"%d" % number)
            runs = [lab.timed(*FEW_FILES, lab.a, lab.b) for _ in range(2)]
            last.write_text("edited")
            runs.append(lab.timed(*FEW_FILES, lab.a, lab.b))
            for path in lab.a.glob("*/*"):
                os.utime(path)
            runs.append(lab.timed(*FEW_FILES, lab.a, lab.b))
            for path in list(lab.a.glob("*/*")):
                path.rename(path.with_suffix(".new"))
            runs += [lab.timed(*FEW_FILES, *flags, lab.a, lab.b) for flags in ([], ["--undo"])]
            entries = files + (files // in_a_folder if in_a_folder else 1)
            cells = " | ".join(f"{seconds:.1f} s, {(peak - floor) / entries:.0f} B" for seconds, peak in runs)
            shape = f"in folders of {in_a_folder:,}" if in_a_folder else "in one folder"
            print(f"| {files:,} {shape} | {cells} |", flush=True)


def huge(stack):
    print("\n| one file of | time | largest process |\n| --- | --- | --- |")
    for mebibytes in 16, 10_240:
        with Lab() as lab:
            with open(lab.a / "file", "wb") as file:
                file.writelines([os.urandom(MIB)] * mebibytes)
            seconds, peak = lab.timed(CLIENT, lab.a, lab.b)
            print(f"| {mebibytes:,} MiB | {seconds:.2f} s | {peak / MIB:.1f} MiB |", flush=True)


def team(stack, clients=200, writers=20, saves=5):
    """Paired clients watch one server over TLS. Each writer saves its own files, and all one shared file."""
    lab = stack.enter_context(Lab())
    (lab.b / "welcome").write_text("hello")
    server, port = lab.serve(SERVER, "--bind", "127.0.0.1", lab.b, "{port}")
    trees = [lab.top / f"tree-{number}" for number in range(clients)]
    for number, tree in enumerate(trees):
        token = lab.start(SERVER, "--invite", tree.name, lab.b, stdout=subprocess.PIPE).communicate()[0].decode().strip()
        words = ["--watch", "--conflict", "keep-both", "--pair", token, tree, "127.0.0.1", port]
        lab.start(CLIENT, *words, home=lab.top / f"home-{number}")
        until(lambda: holds(tree / "welcome", "hello"))

    start, written = time.monotonic(), {"hello"}
    for save in range(saves):
        for number, tree in enumerate(trees[:writers]):
            # Linked into place: a write could land in a version that has just arrived, and so remove it.
            name, text = "shared" if save == 0 else f"own-{number}-{save}", f"save {save} by {number}"
            (lab.top / text).write_text(text)
            try:
                os.link(lab.top / text, tree / name)
                written.add(text)
            except FileExistsError:
                pass
        time.sleep(0.2)

    def picture(tree):
        try:
            return {path.name: path.read_text() for path in tree.iterdir()}
        except OSError:
            return {}

    def converged():
        served = picture(lab.b)
        return set(served.values()) == written and all(picture(tree) == served for tree in trees)

    until(converged, step=0.25)
    print("\n| clients | saves | all converged after | server's peak memory |\n| --- | --- | --- | --- |")
    seconds, peak = time.monotonic() - start, status(server.pid, "VmHWM") / 1024
    print(f"| {clients}, {writers} writing | {len(written) - 1}, none lost | {seconds:.1f} s | {peak:.0f} MiB |", flush=True)


def stall(stack, rounds=3):
    """Save to arrival for a client that watches a server, while another uploads 2 GiB to its other folder."""
    lab = stack.enter_context(Lab())
    for name in "notes", "films":
        (lab.a / name).mkdir(), (lab.b / name).mkdir()
    (lab.top / "shares").write_text("".join(f'[share.{name}]\npath = "{lab.b / name}"\n' for name in ("notes", "films")))
    _, port = lab.serve(SERVER, "--bind", "127.0.0.1", "--config", lab.top / "shares", "{port}")
    client = lambda name, *flags: lab.start(CLIENT, *flags, "--share", name, lab.a / name, "127.0.0.1", port)
    client("notes", "--watch")

    def save(number):
        # Each name once, since a file that keeps changing is taken only every few seconds.
        (lab.a / f"notes/{number}").write_text("saved")
        wait = until(lambda: holds(lab.b / f"notes/{number}", "saved"))
        time.sleep(0.05)
        return wait * 1000

    alone, beside = [save(f"alone-{number}") for number in range(41)][1:], []
    for film in range(rounds):
        with open(lab.a / f"films/{film}", "wb") as file:
            file.writelines(os.urandom(64 * MIB) for _ in range(32))
        os.sync()
        upload = client("films")
        while upload.poll() is None:
            beside.append(save(len(beside)))
        assert upload.returncode == 0
    print("\n| from a save to its arrival | saves | median | 95th percentile | target |\n| --- | --- | --- | --- | --- |")
    for work, waits, target in ("alone", alone, ""), ("while another client uploads 2 GiB", beside, 250):
        slow = statistics.quantiles(waits, n=20, method="inclusive")[-1]
        verdict = target and f"{target} ms{', missed' * (slow > target)}"
        print(f"| {work} | {len(waits)} | {statistics.median(waits):.0f} ms | {slow:.0f} ms | {verdict} |", flush=True)


def endurance(stack, changes=100_000, at_once=100):
    """One watch through edits, creations and deletions, with a history of at most 16 MiB."""
    lab = stack.enter_context(Lab())
    watch = lab.start(CLIENT, "--watch", "--history-size", "16M", lab.a, lab.b)
    print("\n| changes | memory | descriptors | state files | history |\n| --- | --- | --- | --- | --- |")
    for step in range(1, changes // at_once + 1):
        here, there = [(lab.a, lab.b), (lab.b, lab.a)][step % 2]
        (here / f"new-{step}").mkdir()
        if step > 1:
            (here / f"new-{step - 1}").rmdir()
        names = [f"file-{(step * at_once + number) % 5000}" for number in range(at_once - 2)]
        for name in names:
            (here / name).write_text(f"{step} {name}")
        until(lambda: [path.name for path in there.glob("new-*")] == [f"new-{step}"])
        until(lambda: all(holds(there / name, f"{step} {name}") for name in names))
        if step * at_once in (changes // 10, changes // 2, changes):
            time.sleep(1)
            files = [(("history-1" in path.parts), path.stat()) for path in lab.home.rglob("*")]
            state, history = (sum(stat.st_blocks * 512 for kept, stat in files if kept == wanted) / MIB for wanted in (False, True))
            memory, descriptors = status(watch.pid, "VmRSS") / 1024, len(os.listdir(f"/proc/{watch.pid}/fd"))
            print(f"| {step * at_once:,} | {memory:.1f} MiB | {descriptors} | {state:.1f} MiB | {history:.1f} MiB |", flush=True)
    lab.check()
    helper = int(Path(f"/proc/{watch.pid}/task/{watch.pid}/children").read_text())
    wakes = lambda: sum(status(process, "voluntary_ctxt_switches") for process in (watch.pid, helper))
    before = wakes()
    time.sleep(10)
    print(f"\nIdle for 10 s afterwards, the two processes woke {wakes() - before} times.")
