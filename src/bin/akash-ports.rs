fn main() -> std::process::ExitCode {
    akash_port_operator::cli_main()
}
