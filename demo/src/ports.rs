//! The demo's ports. They are held all the while, so a restarting service finds its own still free.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use muhar_lifecycle::SERVICES;
use serde::{Deserialize, Serialize};
use tokio::net::TcpSocket;

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Ports {
    pub(crate) https: u16,
    pub(crate) http: u16,
    pub(crate) sample: u16,
    pub(crate) sam: u16,
    pub(crate) kyc: u16,
    pub(crate) ca: u16,
    pub(crate) ca_public: u16,
    /// In the order of the services.
    monitors: [u16; 4],
    #[serde(default)]
    pub(crate) smtp: u16,
    #[serde(default)]
    pub(crate) console: u16,
    #[serde(default)]
    pub(crate) access: u16,
}

impl Ports {
    /// Keeps each port that is still free, and picks another where it is not or where it is 0.
    pub(crate) fn reserve(mut self, wanted_https: Option<u16>) -> Result<(Self, Vec<TcpSocket>)> {
        let (mut held, ca_public) = (Vec::new(), self.ca_public);
        let wanted = wanted_https.filter(|&wanted| wanted != 0);
        if let Some(wanted) = wanted {
            held.push(hold_soon(wanted).with_context(|| {
                format!("cannot use port {wanted}; choose another with --port, or --port 0")
            })?);
            self.https = 0;
        }
        // A port can be held twice, so all that stay are held before any is picked.
        for port in self.all().into_iter().filter(|port| **port != 0) {
            match (Some(*port) != wanted).then(|| hold_soon(*port)) {
                Some(Ok(socket)) => held.push(socket),
                _ => *port = 0,
            }
        }
        self.https = wanted.unwrap_or(self.https);
        for port in self.all().into_iter().filter(|port| **port == 0) {
            *port = held.push_mut(hold(0)?).local_addr()?.port();
        }
        anyhow::ensure!(
            [0, self.ca_public].contains(&ca_public),
            "port {ca_public} is in use, and this demo's certificates name it for their revocation data"
        );
        Ok((self, held))
    }

    pub(crate) fn all(&mut self) -> [&mut u16; 14] {
        let Self {
            https,
            http,
            sample,
            sam,
            kyc,
            ca,
            ca_public,
            monitors: [first, second, third, fourth],
            smtp,
            console,
            access,
        } = self;
        [
            https, http, sample, sam, kyc, ca, ca_public, first, second, third, fourth, smtp,
            console, access,
        ]
    }

    pub(crate) fn of(&self, service: &str) -> u16 {
        match service {
            "sam" => self.sam,
            "kyc" => self.kyc,
            "ca" => self.ca,
            _ => self.https,
        }
    }

    pub(crate) fn monitor(&self, service: &str) -> u16 {
        self.monitors[SERVICES
            .iter()
            .position(|name| *name == service)
            .unwrap_or_default()]
    }

    pub fn https_url(&self) -> String {
        format!("https://localhost:{}", self.https)
    }

    /// Browsers treat localhost as secure, so a newcomer meets no certificate warning here.
    pub(crate) fn pages_url(&self) -> String {
        format!("http://localhost:{}", self.http)
    }

    pub(crate) fn console_url(&self) -> String {
        format!("http://localhost:{}", self.console)
    }

    pub(crate) fn sample_url(&self) -> String {
        format!("http://localhost:{}", self.sample)
    }
}

pub(crate) fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// The services of a demo that was just killed take a moment to let go.
fn hold_soon(port: u16) -> std::io::Result<TcpSocket> {
    for _ in 0..20 {
        match hold(port) {
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(50)),
            held => return held,
        }
    }
    hold(port)
}

/// Bound and not listening: the kernel gives the port to nobody by chance, and a service that asks
/// for it with `SO_REUSEADDR` gets it.
fn hold(port: u16) -> std::io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(address(port))?;
    Ok(socket)
}
