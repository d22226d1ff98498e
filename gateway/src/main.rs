//! The `mxfgw` program.

fn main() -> std::process::ExitCode {
    mxfgw::main()
}
