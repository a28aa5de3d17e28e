//! A configuration with every file that it names read, so that nothing can fail once it is in force.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::audience::follow;
use crate::audience::wire::Service;
use crate::config::{Config, Token};
use crate::export;
use crate::http_client::Client;
use crate::ipfix::Collector;
use crate::peer::Peer;
use crate::remedies::Adviser;
use crate::routing::Topology;

/// Each thread takes up a new one by itself.
pub type Setups = watch::Receiver<Arc<Setup>>;

pub struct Setup {
    pub config: Config,
    pub adviser: Arc<Adviser>,
    pub topology: Topology,
    pub peers: Vec<Peer>,
    pub services: Vec<Service>,
    pub token: Option<Token>,
    pub tls: Option<TlsAcceptor>,
    pub webhook: Option<Client>,
    pub collector: Option<Collector>,
}

impl Setup {
    pub fn new(config: Config) -> Result<Self> {
        config.mqoe.log.iter().try_for_each(|log| follow::check(&log.path))?;
        let tls_files = config.tls_cert_file.as_deref().zip(config.tls_key_file.as_deref());
        Ok(Self {
            adviser: Adviser::new(&config)?.into(),
            topology: Topology::new(&config)?,
            peers: config
                .peer
                .iter()
                .map(|peer| Peer::new(peer.name.clone(), &peer.remote()))
                .collect::<Result<_>>()?,
            services: Service::all(&config.mqoe)?,
            token: Token::read_if_given(config.token_file.as_deref())?,
            tls: tls_files
                .map(|(certificate, key)| export::acceptor(certificate, key))
                .transpose()?,
            webhook: config.webhook.as_ref().map(Client::new).transpose().context("webhook")?,
            collector: config.ipfix.as_ref().map(Collector::new).transpose().context("[ipfix]")?,
            config,
        })
    }
}

/// Waits for another set-up. Never completes once no more can come.
pub async fn next(setups: &mut Setups) -> Arc<Setup> {
    if setups.changed().await.is_err() {
        std::future::pending::<()>().await;
    }
    Arc::clone(&setups.borrow_and_update())
}
