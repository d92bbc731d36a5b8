//! A listener for the CA's own staff or partners. Off this machine it needs TLS.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use axum::Router;
use muhar_files::SettingPath;
use muhar_network::{Listener, Live, Stop};
use rustls::ServerConfig;

#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(crate) table: &'static str,
    pub(crate) listen: SocketAddr,
    pub(crate) certificate: Option<&'a SettingPath>,
    pub(crate) key: Option<&'a SettingPath>,
}

pub(crate) struct Private<'a> {
    place: Place<'a>,
    tls: Option<Live<ServerConfig>>,
}

impl<'a> Private<'a> {
    pub(crate) fn new(place: Place<'a>) -> Result<Self> {
        Ok(Self {
            tls: place.tls()?.map(Live::new),
            place,
        })
    }

    pub(crate) fn reload(&self) -> Result<()> {
        if let Some((live, config)) = self.tls.as_ref().zip(self.place.tls()?) {
            live.set(config);
        }
        Ok(())
    }

    pub(crate) async fn bind(
        &self,
        router: Router,
        stop: Stop,
    ) -> Result<impl Future<Output = ()> + Send + use<>> {
        let listener = Listener::bind(self.place.listen, self.tls.clone()).await;
        Ok(listener
            .with_context(|| format!("{}.listen", self.place.table))?
            .serve(router, stop))
    }
}

impl<'a> Place<'a> {
    pub(crate) fn certificate(&self) -> Option<&'a Path> {
        self.certificate.map(|path| &**path)
    }

    fn tls(&self) -> Result<Option<ServerConfig>> {
        match (self.certificate, self.key) {
            (Some(certificate), Some(key)) => muhar_network::tls::public_server(
                muhar_network::tls::identity(self.table, certificate, key)?,
            )
            .map(Some),
            (None, None) if self.listen.ip().is_loopback() => Ok(None),
            _ => bail!(
                "{} needs both certificate and key, unless it listens on loopback",
                self.table
            ),
        }
    }
}
