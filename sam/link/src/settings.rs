//! Where the device listens, and by what each end knows the other.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use muhar_files::SettingPath;
use muhar_pki::Role;
use muhar_tls::Pinned;
use rustls::sign::SingleCertAndKey;
use serde::Deserialize;

/// A socket's address has room for no more.
const MAX_SOCKET_PATH: usize = 107;

/// The host's `[device]` table, and the device's `[link]`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    socket: Option<SettingPath>,
    /// Or a host and port, with this end's certificate and key, and the other end's certificate.
    address: Option<String>,
    certificate: Option<SettingPath>,
    key: Option<SettingPath>,
    peer_certificate: Option<SettingPath>,
}

#[derive(Clone, Copy)]
pub enum End {
    Host,
    Device,
}

pub(crate) enum Way<'a> {
    Socket(&'a Path),
    Tls {
        address: &'a str,
        own: &'a Path,
        key: &'a Path,
        peer: &'a Path,
    },
}

impl End {
    pub(crate) fn table(self) -> &'static str {
        match self {
            Self::Host => "device",
            Self::Device => "link",
        }
    }
}

impl Settings {
    pub fn check(&self, end: End) -> Result<()> {
        self.way(end).map(drop)
    }

    /// For TLS, makes this end's certificate and key unless they are there. Gives the certificate's file.
    pub fn create_files(&self, end: End) -> Result<Option<&Path>> {
        let Way::Tls { own, key, .. } = self.way(end)? else {
            return Ok(None);
        };
        let names = ["muhar-device.invalid".into()];
        let (role, name) = match end {
            End::Host => (Role::TlsClient, "Muhar SAM host"),
            End::Device => (Role::TlsServer(&names), "Muhar device"),
        };
        muhar_tls::create_identity(role, name, own, key).map(|()| Some(own))
    }

    /// The host's certificate files, by key.
    pub fn certificates(&self) -> Vec<(&'static str, &Path)> {
        let own = self
            .certificate
            .as_deref()
            .map(|path| ("device.certificate", path));
        let peer = self
            .peer_certificate
            .as_deref()
            .map(|path| ("device.peer_certificate", path));
        own.into_iter().chain(peer).collect()
    }

    pub(crate) fn way(&self, end: End) -> Result<Way<'_>> {
        match (
            &self.socket,
            &self.address,
            &self.certificate,
            &self.key,
            &self.peer_certificate,
        ) {
            (Some(socket), None, None, None, None) => Ok(Way::Socket(socket)),
            (None, Some(address), Some(own), Some(key), Some(peer)) => Ok(Way::Tls {
                address,
                own,
                key,
                peer,
            }),
            _ => bail!(
                "[{}] takes either `socket`, or all of `address`, `certificate`, `key` and `peer_certificate`",
                end.table()
            ),
        }
    }
}

/// They are read for each connection, so new ones need no restart.
pub(crate) fn credentials(
    end: End,
    own: &Path,
    key: &Path,
    peer: &Path,
) -> Result<(Arc<SingleCertAndKey>, Arc<Pinned>)> {
    let peers = muhar_tls::read_pinned(peer)
        .with_context(|| format!("{}.peer_certificate", end.table()))?;
    Ok((
        muhar_tls::identity(end.table(), own, key)?,
        Pinned::new(peers),
    ))
}

/// A name for the socket that fits in an address. It holds while the file is open.
pub(crate) fn short_name(socket: &Path) -> std::io::Result<(PathBuf, Option<File>)> {
    match socket.parent().zip(socket.file_name()) {
        Some((folder, name)) if socket.as_os_str().len() > MAX_SOCKET_PATH => {
            let folder = File::open(folder)?;
            Ok((
                Path::new("/proc/self/fd")
                    .join(folder.as_raw_fd().to_string())
                    .join(name),
                Some(folder),
            ))
        }
        _ => Ok((socket.into(), None)),
    }
}
