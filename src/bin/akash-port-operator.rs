fn main() -> std::process::ExitCode {
    akash_port_operator::operator_main()
}
