#!/usr/bin/env python3
"""Draws the README's picture from a real session at a terminal. Run by `make picture`.

Usage: picture.py FOLDER-WITH-SYNC-CLIENT > terminal.svg
"""

import html
import os
import pty
import re
import subprocess
import sys
import tempfile
import termios
from pathlib import Path

COLUMNS = 80
SET_UP = """
mkdir -p notes/trips stick/notes
echo milk > notes/list.txt
echo Oslo > notes/trips/june.txt
echo Porto > notes/trips/october.txt
echo 'Learn the cello' > stick/notes/ideas.txt
"""
# Each command, with the answers to its questions.
SESSION = [
    ("sync-client notes stick/notes", ["y"]),
    ("echo eggs >> notes/list.txt; echo green tea >> stick/notes/list.txt", []),
    ("rm -r notes/trips", []),
    ("sync-client notes stick/notes", ["l"]),
    ("sync-client --restore trips notes stick/notes", []),
]

CELL, LINE, MARGIN = 8.4, 19, 16
BACKGROUND, PLAIN = "#1d2127", "#d5d9e0"
STYLES = {
    "0": "",
    "1": 'font-weight="bold" fill="#ffffff"',
    "2": 'fill="#8b939f"',
    "31": 'fill="#f2777a"',
    "32": 'fill="#8fd18a"',
    "33": 'fill="#f0c674"',
    "36": 'fill="#7cc7d6"',
}


def at_terminal(command, answers, **place):
    """Runs a command, types an answer at each question, and gives all that the terminal got."""
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, COLUMNS))
    process = subprocess.Popen(command, shell=True, stdin=terminal, stdout=terminal, stderr=terminal, **place)
    os.close(terminal)
    shown, answers = b"", iter(answers)
    while True:
        try:
            shown += os.read(screen, 4096)
        except OSError:
            break
        if shown.endswith((b"? ", b"] ")):
            os.write(screen, next(answers).encode() + b"\n")
    os.close(screen)
    if process.wait() != 0:
        sys.exit(f"{command} failed:\n{shown.decode()}")
    return shown.decode()


def record(programs):
    """The lines of the session, with their colour codes."""
    with tempfile.TemporaryDirectory() as home:
        place = {"cwd": home, "env": {"HOME": home, "PATH": f"{programs}:{os.defpath}", "TERM": "xterm"}}
        subprocess.run(SET_UP, shell=True, check=True, umask=0o022, **place)
        text = ""
        for command, answers in SESSION:
            output = at_terminal(command, answers, **place)
            text += f"\x1b[36m$ \x1b[1m{command}\x1b[0m\r\n{output}" + ("\r\n" if output else "")
    # A progress line is drawn over by what follows it.
    return [line.rpartition("\x1b[K")[2] for line in text.rstrip().split("\r\n")]


def draw_line(line, y):
    """Each word is put in its own column, so the picture holds with any monospaced font."""
    parts, column = ["0", *re.split(r"\x1b\[(\d+)m", line)], 0
    for code, text in zip(parts[::2], parts[1::2]):
        for words in re.finditer(r"\S+(?: \S+)*", text):
            x, length = MARGIN + (column + words.start()) * CELL, len(words[0]) * CELL
            attributes = f'x="{x:.1f}" y="{y}" textLength="{length:.1f}" {STYLES[code]}'.strip()
            yield f"<text {attributes}>{html.escape(words[0], quote=False)}</text>"
        column += len(text)


def draw(lines):
    width, height = round(COLUMNS * CELL) + 2 * MARGIN, len(lines) * LINE + 2 * MARGIN
    print(f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">')
    print(f'<rect width="{width}" height="{height}" rx="8" fill="{BACKGROUND}"/>')
    print(f'<g font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="14" fill="{PLAIN}">')
    for number, line in enumerate(lines, 1):
        for element in draw_line(line, MARGIN + number * LINE - 5):
            print(element)
    print("</g>\n</svg>")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    draw(record(Path(sys.argv[1]).resolve()))
