//! `muhar-device`: what `muhar device` does, in a program that holds nothing else.

fn main() {
    muhar_device::run(clap::Parser::parse())
}
