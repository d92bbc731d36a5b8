//! A listener for the CA's own staff or partners. Off this machine it needs TLS.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use axum::Router;
use muhar_files::SettingPath;
use muhar_network::{Listener, Live, Stop, tls};
use rustls::ServerConfig;

#[derive(Clone, Copy)]
pub(crate) struct Address<'a> {
    pub(crate) table: &'static str,
    pub(crate) socket: SocketAddr,
    pub(crate) certificate: Option<&'a SettingPath>,
    pub(crate) key: Option<&'a SettingPath>,
}

pub(crate) struct InternalListener<'a> {
    address: Address<'a>,
    tls: Option<Live<ServerConfig>>,
}

impl<'a> InternalListener<'a> {
    pub(crate) fn new(address: Address<'a>) -> Result<Self> {
        Ok(Self {
            tls: address.tls()?.map(Live::new),
            address,
        })
    }

    pub(crate) fn reload(&self) -> Result<()> {
        if let Some((live, config)) = self.tls.as_ref().zip(self.address.tls()?) {
            live.set(config);
        }
        Ok(())
    }

    pub(crate) async fn bind(
        &self,
        router: Router,
        stop: Stop,
    ) -> Result<impl Future<Output = ()> + Send + use<>> {
        let listener = Listener::bind(self.address.socket, self.tls.clone()).await;
        Ok(listener
            .with_context(|| format!("{}.listen", self.address.table))?
            .serve(router, stop))
    }
}

impl<'a> Address<'a> {
    pub(crate) fn certificate(&self) -> Option<&'a Path> {
        self.certificate.map(|path| &**path)
    }

    fn tls(&self) -> Result<Option<ServerConfig>> {
        match (self.certificate, self.key) {
            (Some(certificate), Some(key)) => {
                tls::public_server(tls::identity(self.table, certificate, key)?).map(Some)
            }
            (None, None) if self.socket.ip().is_loopback() => Ok(None),
            _ => bail!(
                "{} needs both certificate and key, unless it listens on loopback",
                self.table
            ),
        }
    }
}
