fn main() -> std::process::ExitCode {
    qoe_agent::main()
}
