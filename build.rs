//! Has the linker lay a release out by `packaging/layout.ld`, if it understands that.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const LAYOUT: &str = "packaging/layout.ld";

fn main() {
    println!("cargo::rerun-if-changed={LAYOUT}");
    let Ok(layout) = Path::new(LAYOUT).canonicalize() else { return };
    let argument = format!("-T{}", layout.display());
    if env::var("PROFILE").as_deref() == Ok("release") && links_with(&argument) == Some(true) {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}

/// Whether an empty program links with `argument`. GNU ld and LLD take such scripts; gold and mold do not.
fn links_with(argument: &str) -> Option<bool> {
    let source = PathBuf::from(env::var_os("OUT_DIR")?).join("probe.rs");
    std::fs::write(&source, "fn main() {}").ok()?;
    let flags = env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    let probe = Command::new(env::var_os("RUSTC")?)
        .args(["--target", &env::var("TARGET").ok()?, &format!("-Clink-arg={argument}")])
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .args(flags.split_terminator('\x1f'))
        .args([Path::new("-o"), &source.with_extension(""), &source])
        .output();
    Some(probe.ok()?.status.success())
}
