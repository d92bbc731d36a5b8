//! `muhar-device` on a SoftHSM token, for a host that the test plays.

use std::process::Stdio;
use std::rc::Rc;

use jiff::{SignedDuration, Timestamp};
use muhar_rig::{Device, Host, Parties};
use muhar_sam_link::{Client, Lane};
use tempfile::TempDir;

use crate::harness::tools::{Background, command, run};
use crate::harness::{RUNTIME, eventually};

pub(super) struct Real {
    process: Background,
    link: Client,
    /// All that it has ever said.
    pub(super) replies: Vec<u8>,
    pub(super) folder: TempDir,
}

/// After its ceremony.
pub(super) fn founded() -> Host<Real> {
    let mut host = blank(
        Parties::new(Timestamp::now() - SignedDuration::from_mins(1)).into(),
        &[0, 1, 2],
    );
    host.found(host.parties.terms()).unwrap();
    host
}

/// One whose keeper knows these officers.
pub(super) fn blank(parties: Rc<Parties>, officers: &[usize]) -> Host<Real> {
    let folder = TempDir::new().unwrap();
    let write = |name: &str, text: String| std::fs::write(folder.path().join(name), text).unwrap();
    for &officer in officers {
        write(
            &format!("{officer}.pub"),
            serde_json::to_string(&parties.officers[officer].officer).unwrap(),
        );
    }
    write("kyc.pem", parties.kyc.public_key().to_pem());
    write("ca.pem", parties.issuer.to_pem());
    let files: Vec<_> = officers
        .iter()
        .map(|officer| format!("{officer}.pub"))
        .collect();
    write(
        "ceremony.toml",
        format!(
            "threshold = 2\nofficers = {files:?}\n[sam]\nhosting = 'ttp'\nkyc_key = 'kyc.pem'\nca_certificate = 'ca.pem'\nkms_certificates = ['ca.pem']"
        ),
    );
    let (module, conf) = (
        muhar_hsm_sim::find_softhsm().unwrap(),
        folder.path().join("softhsm2.conf"),
    );
    write("link.toml", "socket = 'socket'".into());
    write(
        "device.toml",
        format!(
            "nvram_file = 'nvram'\nceremony_file = 'ceremony.toml'\n[link]\nsocket = 'socket'\n[token]\nmodule = {module:?}\nlabel = 'muhar-device'\npin_file = 'pin'\nenvironment = {{ SOFTHSM2_CONF = {conf:?} }}"
        ),
    );
    for line in [
        "muhar softhsm init --config device.toml",
        "muhar-device init",
    ] {
        run(&mut command(folder.path(), line), b"").ok();
    }
    let (process, link) = start(&folder);
    Host::new(
        Real {
            process,
            link,
            replies: Vec::new(),
            folder,
        },
        parties,
    )
}

fn start(folder: &TempDir) -> (Background, Client) {
    let process = Background::start(command(folder.path(), "muhar-device").stderr(Stdio::null()));
    let link = Client::new(&muhar_files::load(&folder.path().join("link.toml")).unwrap());
    eventually("the device", || {
        RUNTIME.block_on(link.call(Lane::Free, Vec::new())).ok()
    });
    (process, link)
}

impl Device for Real {
    fn execute(&mut self, command: &[u8]) -> Vec<u8> {
        let reply = RUNTIME
            .block_on(self.link.call(Lane::Slow, command.into()))
            .unwrap();
        self.replies.extend(&reply);
        reply
    }

    fn cut_power(&mut self) {
        self.process
            .0
            .kill()
            .and_then(|()| self.process.0.wait())
            .unwrap();
        (self.process, self.link) = start(&self.folder);
    }
}
