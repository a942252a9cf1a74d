#!/usr/bin/env python3
"""Clicks through the page in Chromium, and checks the files. Run by `make browser-test`.

Usage: page.py FOLDER-WITH-SYNC-CLIENT [unittest's options]
With SCREENSHOTS set to a folder, each state is saved there: light, dark, and at a phone's width.
"""

import os
import shutil
import signal
import sys
import time
import unittest
from pathlib import Path

from lab import Browser, Home, isolate, wait_for

POEM = "".join(f"This is line {number} of the plan.\n" for number in range(1, 41))


class Page(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.browser = cls.enterClassContext(Browser())

    def setUp(self):
        self.home = self.enterContext(Home(PROGRAMS))
        self.browser.look()

    def tearDown(self):
        self.browser.open("about:blank")
        self.assertEqual(self.browser.errors(), [])

    def state(self, name):
        """Checks that nothing sticks out on a phone."""
        folder = os.environ.get("SCREENSHOTS")
        for look, options in [("phone", {"width": 375, "height": 760}), ("dark", {"scheme": "dark"}), ("light", {})]:
            self.browser.look(**options)
            self.assertTrue(self.browser.run("return document.documentElement.scrollWidth <= innerWidth"), name)
            if folder:
                time.sleep(0.3)
                Path(folder, f"{name}-{look}.png").write_bytes(self.browser.screenshot())

    def conflicts(self, versions):
        for name in versions:
            self.home.write(f"a/{name}", "old")
        self.home.sync("a", "b")
        for name, both in versions.items():
            for side, content in zip("ab", both):
                (self.home.top / side / name).unlink() if content is None else self.home.write(f"{side}/{name}", content)
        self.home.sync("a", "b", status=1)

    def test_conflicts_are_compared_and_settled_beside_a_watch(self):
        home, browser = self.home, self.browser
        ours, theirs = POEM.replace("line 4 ", "our line "), POEM.replace("line 30 of the plan.\n", "theirs.\nAnd one more.\n")
        self.conflicts({"docs/plan.txt": (ours, theirs), "gone.txt": (None, "edited\n"), "photo.jpg": (b"\0a", b"\0bb")})
        home.watch("a", "b")
        browser.open(home.serve())
        browser.sees("3 conflicts to settle")
        self.state("conflicts")
        browser.click("docs/plan.txt")
        browser.sees("And one more.")
        self.state("diff")
        # What was saved after the user looked is not overwritten.
        home.write("b/docs/plan.txt", "saved meanwhile\n")
        browser.click("Keep local")
        browser.sees("has changed since you looked")
        browser.sees("saved meanwhile")
        self.state("stale")
        self.assertEqual(home.read("b/docs/plan.txt"), "saved meanwhile\n")
        browser.click("Keep local")
        browser.sees("Keep it deleted")
        self.assertEqual(home.read("b/docs/plan.txt"), ours)
        self.state("deleted")
        browser.click("Keep remote")
        browser.sees("not text")
        self.state("binary")
        browser.click("Keep both")
        browser.sees("No conflicts")
        self.assertEqual(home.read("a/gone.txt"), "edited\n")
        for side in "ab":
            self.assertEqual(sorted(path.read_bytes() for path in home.top.glob(f"{side}/photo*")), [b"\0a", b"\0bb"])
        browser.click("Show all pairs")
        browser.sees("Everything is in sync")

    def test_a_double_click_settles_one_conflict_and_one_settled_elsewhere_goes(self):
        home, browser = self.home, self.browser
        self.conflicts({"first": ("ours\n", "theirs!\n"), "second": ("our second\n", "their second\n")})
        browser.open(home.serve())
        browser.click("first")
        browser.click("Keep local")
        browser.sees("their second")
        keep = "[...document.querySelectorAll('button')].find((button) => button.innerText === 'Keep local')"
        self.assertFalse(browser.run(f"{keep}.dispatchEvent(new MouseEvent('click', {{detail: 2}})); return {keep}.disabled"))
        home.write("a/second", "their second\n")
        browser.click("second")
        browser.sees("no conflict any more")
        self.state("settled")
        browser.click("Sync now")
        browser.sees("Nothing needs your attention")

    def test_a_card_shows_the_direction_and_keeps_commands_out_of_sight(self):
        self.home.write("a/file", "x")
        self.home.watch("--direction", "push", "--mirror", "--after", "true hunter2", "a", "b")
        self.browser.open(self.home.serve())
        self.browser.sees("mirrors the first")
        self.state("mirror")
        self.assertIn("--after=…", self.browser.text())
        self.assertNotIn("hunter2", self.browser.text())

    def test_conflicts_that_come_of_renames(self):
        home, browser = self.home, self.browser
        for name in ["old/edited", "old/other", "old/third", "twice"]:
            home.write(f"a/{name}", f"{name}\n")
        home.sync("a", "b")
        for old, new in [("a/old", "a/new"), ("a/twice", "a/ours"), ("b/twice", "b/theirs")]:
            (home.top / old).rename(home.top / new)
        home.write("a/new/edited", "our edit\n")
        home.write("b/old/edited", "their own edit\n")
        home.sync("a", "b", status=1)
        browser.open(home.serve())
        browser.click("twice")
        browser.sees("Renamed to ours on the local side")
        browser.click("Keep local")
        browser.sees("their own edit")
        browser.click("Keep remote")
        browser.sees("No conflicts")
        home.sync("a", "b")
        self.assertEqual([sorted(os.listdir(home.top / "b")), home.read("a/new/edited")], [["new", "ours"], "their own edit\n"])

    def test_text_is_merged_or_edited(self):
        home, browser = self.home, self.browser
        base = POEM.replace("\n", "\r\n")
        for name in ["apart.txt", "close.txt"]:
            home.write(f"a/{name}", base.encode())
        home.sync("--merge-text", "*.txt", "a", "b")
        for side, apart in [("a", "line 4 "), ("b", "line 30 ")]:
            home.write(f"{side}/apart.txt", base.replace(apart, f"{side} ").encode())
            home.write(f"{side}/close.txt", base.replace("line 4 ", f"{side} ").encode())
        home.sync("a", "b", status=1)
        browser.open(home.serve())
        browser.click("apart.txt")
        browser.sees("they can be merged")
        self.state("mergeable")
        browser.click("Merge")
        browser.sees("Kept the merged version")
        browser.sees("This is b of")
        browser.click("Edit…")
        browser.sees("Where the sides disagree")
        self.state("editor")
        browser.click("Save on both sides")
        browser.sees("has conflict markers")
        browser.run(r"const field = document.querySelector('textarea'); field.value = field.value.replace(/^[<=>]{7}.*\n/gm, '')")
        browser.click("Save on both sides")
        browser.sees("No conflicts")
        merged = base.replace("line 4 ", "a ").replace("line 30 ", "b ")
        edited = base.replace("line 4 ", "a of the plan.\r\nThis is b ")
        for side in "ab":
            self.assertEqual([(home.top / side / name).read_bytes().decode() for name in ["apart.txt", "close.txt"]], [merged, edited])

    def test_a_version_is_found_previewed_and_restored_and_a_run_undone(self):
        home, browser = self.home, self.browser
        for name in ["report.txt", "trips/june.txt", "trips/october.txt"]:
            home.write(f"a/{name}", f"The first {name}\n")
        home.sync("a", "b")
        home.write("a/report.txt", "The second report.txt\n")
        home.sync("a", "b")
        shutil.rmtree(home.top / "a/trips")
        home.sync("a", "b")
        browser.open(home.serve())
        browser.click("History")
        browser.sees("3 versions")
        self.state("history")
        browser.click("Undo…")
        browser.sees("deleted 2 paths")
        self.state("undo")
        browser.click("Undo this run")
        browser.sees("The run was undone")
        self.assertEqual(home.read("a/trips/june.txt"), "The first trips/june.txt\n")
        browser.press("/", *"REP")
        browser.sees("1 version ")
        browser.click("report.txt")
        browser.sees("The first report.txt")
        self.state("version")
        browser.click("Restore this version")
        browser.sees("Restored report.txt")
        self.assertEqual([home.read(f"{side}/report.txt") for side in "ab"], ["The first report.txt\n"] * 2)

    def test_a_held_deletion_shows_what_would_go(self):
        home, browser = self.home, self.browser
        for number in range(80):
            home.write(f"a/photos/{number:02}.jpg", str(number))
        home.write("a/stays", "x")
        home.watch("a", "b")
        browser.open(home.serve())
        for choice, left in [("Copy them back", 80), ("Delete 80 files", 0)]:
            browser.sees("Everything is in sync")
            (home.top / "a/photos").rename(home.top / choice)
            browser.sees("A large deletion")
            self.state("held")
            browser.click("See what would go")
            browser.sees("00.jpg")
            self.state("deletions")
            browser.click(choice)
            browser.sees("Everything is in sync")
            self.assertEqual([len(list(home.top.glob(f"{side}/photos/*"))) for side in "ab"], [left] * 2)

    def test_a_pair_that_goes_one_way_promises_no_copying_back(self):
        home, browser = self.home, self.browser
        for number in range(80):
            home.write(f"a/photos/{number:02}.jpg", str(number))
        home.write("a/stays", "x")
        home.sync("a", "b")
        shutil.rmtree(home.top / "a/photos")
        home.write("a/stays", "edited")
        home.sync("--direction", "push", "a", "b", status=3)
        browser.open(home.serve())
        browser.click("See what would go")
        browser.sees("The same run copies 1 file")
        browser.click("Keep them there")
        browser.sees("Done")
        home.sync("--direction", "push", "--conflict", "local", "a", "b")
        self.assertEqual([len(list(home.top.glob(f"{side}/photos/*"))) for side in "ab"], [0, 80])

    def test_pause_resume_and_sync_now(self):
        home, browser = self.home, self.browser
        browser.open(home.serve())
        browser.sees("No folders have been synced yet")
        self.state("empty")
        home.write("a/first", "x")
        watch = home.watch("--ignore", "*.tmp", "a", "b")
        browser.click("Pause")
        self.state("menu")
        browser.click("For an hour")
        browser.sees(", until")
        self.state("paused")
        home.write("a/second", "x")
        home.write("a/private.tmp", "x")
        browser.click("Sync now")
        browser.sees("1 exported")
        self.assertEqual(sorted(os.listdir(home.top / "b")), ["first", "second"])
        home.write("b/third", "x")
        browser.click("Resume")
        browser.sees("Received")
        watch.send_signal(signal.SIGSTOP)
        browser.sees("Not answering")
        self.state("silent")
        watch.kill()
        browser.sees("Not watched")
        home.server.terminate()
        browser.sees("lost touch")
        self.state("gone")

    def test_progress_an_absent_server_and_the_copies_of_a_vault(self):
        home, browser = self.home, self.browser
        home.write("safe/letter.txt", "Dear diary\n")
        home.sync("--vault", "--copy-to", "spare", "safe", "vault")
        home.write("safe/letter.txt", "Dear nobody\n")
        home.sync("--vault", "--copy-to", "spare", "safe", "vault")
        home.write("a/film.mkv", os.urandom(20 << 20))
        (home.top / "b").mkdir()
        server, log = home.spawn(home.client.replace("sync-client", "sync-server"), "--bind", "127.0.0.1", "b", "0")
        port = "".join(filter(str.isdigit, wait_for("the server", lambda: log.read_text().partition("\n")[0])))
        home.spawn(home.client, "--watch", "--bwlimit", "200K", "a", "127.0.0.1", port)
        browser.open(home.serve())
        browser.sees("of 20.0 MiB")
        browser.sees("~/spare")
        self.state("syncing")
        server.kill()
        browser.sees("cannot be reached")
        self.state("offline")
        browser.run("[...document.querySelectorAll('article')].find((card) => card.innerText.includes('spare')).querySelector('a').click()")
        browser.click("letter.txt")
        browser.click("Restore this version")
        browser.sees("Restored letter.txt")
        self.assertEqual(home.read("safe/letter.txt"), "Dear diary\n")

    def test_names_and_contents_stay_text(self):
        home, browser = self.home, self.browser
        markup = "<img src=x onerror=\"document.title='ran'\"><svg onload=\"document.title='ran'\">"
        names = [f"{markup}.html", os.fsdecode(b"-\xff*[a]?#%\n.svg")]
        self.conflicts({name: (f"{markup} ours", "<script>document.title='ran'</script>") for name in names})
        browser.open(home.serve())
        browser.click("\\xff*[a]?#%\\n.svg")
        for name in reversed(names):
            browser.sees("<script>document.title='ran'</script>")
            self.assertEqual(browser.run("return document.querySelectorAll('main :is(img, script, [onload])').length"), 0)
            self.state("markup")
            browser.click("Keep local")
            wait_for("the file", lambda: home.read(f"b/{name}") == f"{markup} ours")
            browser.sees("Kept the local version")
            wait_for("the next", lambda: "\\xff" not in browser.run("return document.querySelector('main').innerText"))
        self.assertNotEqual(browser.run("return document.title"), "ran")

    def test_ten_thousand_conflicts_by_keyboard(self):
        home, browser = self.home, self.browser
        for number in range(10_000):
            home.write(f"a/{number // 100:02}/{number:04}.txt", "ours")
            home.write(f"b/{number // 100:02}/{number:04}.txt", "theirs")
        home.sync("-q", "a", "b", status=1)
        browser.open(home.serve())
        browser.sees("10,000 conflicts to settle")
        self.state("many")
        browser.click("Show all 10,000")
        browser.sees("Keep local")
        browser.press("/", "down", "end")
        wait_for("the last", lambda: browser.run("return document.querySelector('.detail:has(.compare) h2')?.innerText") == "99/9999.txt")
        self.assertLess(browser.run("return document.querySelectorAll('*').length"), 500)
        self.state("long")
        while browser.run("return document.activeElement.innerText") != "Keep remote":
            browser.press("tab")
        browser.press("enter")
        browser.sees("9,999 conflicts")
        self.assertEqual([home.read("a/99/9999.txt"), home.read("a/99/9998.txt")], ["theirs", "ours"])

    def test_ten_thousand_versions_are_searched(self):
        home, browser = self.home, self.browser
        for number in range(10_000):
            home.write(f"a/all/{number // 100:02}/{number:04}.txt", str(number))
        home.sync("a", "b")
        shutil.rmtree(home.top / "a/all")
        home.sync("--allow-mass-delete", "a", "b")
        browser.open(home.serve())
        browser.click("History")
        browser.sees("10,000 versions")
        browser.click("Sync of")
        browser.sees("Restore all of these")
        self.assertLess(browser.run("return document.querySelectorAll('*').length"), 1000)
        self.state("run")
        browser.press("/", *"7654")
        browser.click("7654.txt")
        browser.click("Restore this version")
        browser.sees("Restored")
        self.assertEqual([path.read_text() for path in home.top.glob("[ab]/all/*/*")], ["7654"] * 2)

    def test_without_the_secret_nothing_is_shown(self):
        self.conflicts({"secret-plans": ("1", "22")})
        self.browser.open(self.home.serve().partition("#")[0])
        self.browser.sees("Open the whole address")
        self.state("locked")
        self.assertNotIn("secret-plans", self.browser.text())


if __name__ == "__main__":
    isolate()
    PROGRAMS = sys.argv.pop(1)
    unittest.main()
