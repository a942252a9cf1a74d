PREFIX ?= /usr/local
DESTDIR ?=
# systemd looks for user units in lib/ only under /usr.
UNITDIR ?= $(PREFIX)/$(if $(filter /usr /usr/local,$(PREFIX)),lib,share)/systemd/user
HISTORIES ?= 100000
FUZZ_SECONDS ?= 300

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
BUILT := $(or $(CARGO_TARGET_DIR),target)/release
PROGRAMS := sync-client sync-server
UNITS := tlvsync@.service tlvsync-server@.service tlvsync-relay@.service
SHARE := $(DESTDIR)$(PREFIX)/share

.PHONY: build test install uninstall deb dist check-install generate picture browser-test bench soak fuzz

build:
	cargo build --release --locked

test:
	cargo test --locked

# Root often has no cargo, so `make && sudo make install` uses what is built.
install: $(if $(shell command -v cargo),build)
	install -Dm755 -t "$(DESTDIR)$(PREFIX)/bin" $(PROGRAMS:%=$(BUILT)/%)
	install -Dm644 -t "$(SHARE)/man/man1" man/*.1
	install -Dm644 -t "$(SHARE)/man/man5" man/*.5
	install -Dm644 -t "$(SHARE)/doc/tlvsync" README.md LICENSE-*
	install -Dm644 -t "$(SHARE)/doc/tlvsync/docs" docs/*.md docs/*.png docs/*.svg
	install -Dm644 -t "$(SHARE)/fish/vendor_completions.d" packaging/completions/*.fish
	install -Dm644 -t "$(SHARE)/zsh/$(ZSH_FOLDER)" packaging/completions/_*
	set -e; for name in $(PROGRAMS); do \
	  install -Dm644 packaging/completions/$$name.bash "$(SHARE)/bash-completion/completions/$$name"; done
	set -e; for name in $(UNITS); do \
	  sed 's|@BINDIR@|$(PREFIX)/bin|' packaging/$$name | install -Dm644 /dev/stdin "$(DESTDIR)$(UNITDIR)/$$name"; done

ZSH_FOLDER = $(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)

uninstall:
	set -e; for name in $(PROGRAMS); do \
	  rm -f "$(DESTDIR)$(PREFIX)/bin/$$name" "$(SHARE)/man/man1/$$name.1" "$(SHARE)/bash-completion/completions/$$name" \
	    "$(SHARE)/zsh/$(ZSH_FOLDER)/_$$name" "$(SHARE)/fish/vendor_completions.d/$$name.fish"; done
	rm -f "$(SHARE)/man/man5/tlvsync.toml.5" $(UNITS:%="$(DESTDIR)$(UNITDIR)/%")
	rm -rf "$(SHARE)/doc/tlvsync"

deb:
	packaging/make-deb $(VERSION)

# Unpacks into /usr/local, or anywhere else.
TARBALL := tlvsync-$(VERSION)-linux-$(shell uname -m)
dist:
	rm -rf dist/stage
	$(MAKE) install PREFIX=/usr/local DESTDIR=dist/stage
	tar -czf dist/$(TARBALL).tar.gz --owner=0 --group=0 --transform 's|^local|$(TARBALL)|' -C dist/stage/usr local
	rm -rf dist/stage

check-install:
	packaging/check-install

# Rewrites the option lists of the man pages, and the completions.
generate:
	REGENERATE=1 cargo test --locked --test programs manual::generated

# Needs chromium and chromedriver.
browser-test:
	cargo build --locked
	python3 -B tests/browser/page.py $(or $(CARGO_TARGET_DIR),target)/debug

# Draws the README's pictures from real runs. The second needs the browser too.
picture:
	cargo build --locked
	python3 docs/picture.py $(or $(CARGO_TARGET_DIR),target)/debug > docs/terminal.svg
	python3 -B docs/screenshot.py $(or $(CARGO_TARGET_DIR),target)/debug docs/page.png

bench: build
	python3 bench/run.py $(BENCH)

soak:
	HISTORIES=$(HISTORIES) cargo test --locked --profile soak --test simulation

# Needs `cargo install cargo-fuzz`. The code has no `unsafe`, so no sanitizer and no nightly are needed.
fuzz:
	set -e; for target in wire ledger vault s3 reach web; do \
	  mkdir -p fuzz/corpus/$$target; \
	  cargo fuzz run --sanitizer none $$target fuzz/corpus/$$target tests/fixtures -- -max_total_time=$(FUZZ_SECONDS); done
