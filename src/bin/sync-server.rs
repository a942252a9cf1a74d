//! The `sync-server` program.

fn main() -> std::process::ExitCode {
    sync_server::main(std::env::args_os().collect())
}
