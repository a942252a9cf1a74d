#!/usr/bin/env python3
"""Takes the README's picture of the page, with real pairs behind it. Run by `make picture`.

Usage: screenshot.py FOLDER-WITH-SYNC-CLIENT PICTURE.png
"""

import os
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/browser"))
from lab import Browser, Home, isolate, wait_for

CONFIG = """
[profile.notes]
local = "~/notes"
remote = "~/stick/notes"

[profile.photos]
local = "~/photos"
remote = "~/nas/photos"
bwlimit = "4M"
"""

isolate()
with Home(sys.argv[1]) as home, Browser() as browser:
    home.write(".config/tlvsync/config.toml", CONFIG)
    for name in ["notes/trips/june.md", "notes/list.txt", "stick/notes/recipes/soup.md", "nas/photos/2026/harbour.jpg"]:
        home.write(name, name)
    home.watch("notes")
    home.sync("--pause", "notes")
    for name in ["trips/june.md", "list.txt"]:
        home.write(f"notes/{name}", "ours")
        home.write(f"stick/notes/{name}", "theirs")
    home.write("notes/ideas/cello.md", "Learn it")
    home.sync("--resume", "notes")
    home.sync("--wait", "notes", status=1)
    home.watch("photos")
    browser.open(home.serve())
    browser.sees("2 conflicts to settle")
    home.write("film", os.urandom(48 << 20))
    (home.top / "film").rename(home.top / "photos/2026/regatta.mp4")
    browser.look(width=1000, height=900, scale=1.5)
    wait_for("half of the film", lambda: re.search(r"file, [234]\d\.", browser.text()))
    Path(sys.argv[2]).write_bytes(browser.screenshot())
