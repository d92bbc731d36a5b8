//! Puts the fault-injecting PKCS#11 module between a service and its SoftHSM token.

use super::Demo;

impl Demo {
    /// It takes effect when the service next starts.
    pub(crate) fn use_simulator(&self, service: &str) {
        let module = std::env::current_exe()
            .unwrap()
            .with_file_name("libmuhar_hsm_sim_module.so");
        let (settings, real) = (
            format!("{service}.toml"),
            self.setting(service, "token", "module"),
        );
        self.edit(&settings, &real, module.to_str().unwrap());
        // Keys that are made in the background would meet the faults that a test aims at its own calls.
        self.write(
            &settings,
            self.read(&settings)
                .replace("spare_rsa_keys = 2", "spare_rsa_keys = 0"),
        );
        let control = self.path(&format!("{service}.sim"));
        self.edit(
            &settings,
            "environment = {",
            &format!(
                "environment = {{ MUHAR_SIM_MODULE = {real:?}, MUHAR_SIM_CONTROL = {control:?},"
            ),
        );
    }

    /// Replaces the control file in one step.
    pub(crate) fn simulate(&self, service: &str, script: &str) {
        std::fs::rename(
            self.path(&self.file(script)),
            self.path(&format!("{service}.sim")),
        )
        .unwrap();
    }

    /// In seconds, from the service's metrics.
    pub(crate) fn clock_leap(&self, service: &str) -> i64 {
        let url = format!(
            "http://{}/metrics",
            self.setting(service, "monitor", "listen")
        );
        let text = String::from_utf8(super::responder::fetch(&url, b"").1).unwrap();
        let mut lines = text.lines();
        let line = lines.find_map(|line| line.strip_prefix("muhar_clock_leap_seconds "));
        line.unwrap().parse().unwrap()
    }

    pub(crate) fn is_ready(&self, service: &str) -> bool {
        if service == "device" {
            return std::os::unix::net::UnixStream::connect(self.path("run/device.sock")).is_ok();
        }
        let address = self.setting(service, "monitor", "listen");
        std::net::TcpStream::connect(&address).is_ok()
            && super::responder::fetch(&format!("http://{address}/readyz"), b"").0 == 200
    }
}
