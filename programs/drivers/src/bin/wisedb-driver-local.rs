fn main() -> std::process::ExitCode {
    wisedb_drivers::main::<wisedb_drivers::local::Local>()
}
