//! The `sync-client` program.

fn main() -> std::process::ExitCode {
    sync_client::main(std::env::args_os().collect())
}
