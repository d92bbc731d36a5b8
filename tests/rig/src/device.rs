//! What a host can do to a device.

use jiff::Timestamp;

pub trait Device {
    fn execute(&mut self, command: &[u8]) -> Vec<u8>;

    /// It starts again, with its token and its NVRAM.
    fn cut_power(&mut self);

    fn time(&self) -> Timestamp {
        Timestamp::now()
    }
}
