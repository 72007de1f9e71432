//! The `regenfs` program.

fn main() -> std::process::ExitCode {
    regenfs::main()
}
