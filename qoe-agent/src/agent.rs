//! The running agent: a thread each for snapshots, routing, moving QoE, every log, and HTTP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use tokio::sync::watch;

use crate::audience::follow;
use crate::audience::logs::Reading;
use crate::audience::service::Audiences;
use crate::audience::wire::Wire;
use crate::config::{Config, Mqoe, Token};
use crate::export::{Api, Instruments, Server};
use crate::hints::HintLog;
use crate::hints::webhook::Webhook;
use crate::http_client::Client;
use crate::kernel::{Kernel, links, preflight};
use crate::peer::Local;
use crate::remedies::Adviser;
use crate::routing::{Head, Planner, Topology};
use crate::snapshot::Snapshotter;

pub struct Agent {
    pub api: Arc<Api>,
    pub address: SocketAddr,
    /// Set to stop every thread. A thread that ends for any reason sets it too.
    stop: watch::Sender<bool>,
    threads: Vec<JoinHandle<Result<()>>>,
}

impl Agent {
    /// Attaches and listens in the calling thread's network namespace.
    pub async fn start(config: Config) -> Result<Self> {
        // Whatever can be wrong with the configuration shows before any interface is touched.
        let adviser = Arc::new(Adviser::new(&config)?);
        let planner = Planner::new(&config, Topology::new(&config)?, Arc::clone(&adviser));
        let token = Token::read_if_given(config.token_file.as_deref())?;
        let webhook = config.webhook.as_ref().map(Client::new).transpose().context("webhook")?;
        let peers = Head::peers(&config)?;
        let (audiences, wire) = (Arc::new(Audiences::new(&config.mqoe)?), Wire::new(&config.mqoe)?);
        config.mqoe.log.iter().try_for_each(|log| follow::check(&log.path))?;
        let interfaces =
            links::select(&links::Netlink::connect()?.list().await?, &config.interfaces)?;
        preflight::check()?;
        let server = Server::bind(&config)?;

        let mut kernel = Kernel::start(&config, &interfaces)?;
        let (tables, arrivals) = (Arc::clone(&kernel.tables), kernel.take_arrivals()?);
        let watched =
            wire.map(|wire| kernel.take_requests().map(|requests| (wire, requests))).transpose()?;
        let (instruments, hints) =
            (Instruments::new()?, Arc::new(HintLog::new(config.routing.hint_ttl.0)));
        let (view, routing) = watch::channel(Arc::default());
        let snapshotter = Snapshotter::new(
            kernel,
            &interfaces,
            config.clone(),
            adviser,
            instruments.clone(),
            routing.clone(),
        )?;
        let local = Local {
            run_id: getrandom::u32().map_err(|error| anyhow!(error.to_string()))?,
            tables,
            reports: snapshotter.reports(),
        };
        let webhook = webhook.map(|client| Webhook {
            client,
            hints: Arc::clone(&hints),
            hint_ttl: config.routing.hint_ttl.0,
            attempts: instruments.webhook_attempts.clone(),
        });
        let api = Arc::new(Api::new(
            &config,
            token,
            local.clone(),
            routing,
            Arc::clone(&hints),
            Arc::clone(&audiences),
            instruments,
        ));

        let mut agent = Self {
            api: Arc::clone(&api),
            address: server.address()?,
            stop: watch::Sender::new(false),
            threads: Vec::new(),
        };
        agent.spawn("snapshot", snapshotter.run())?;
        agent.spawn("http", async move {
            let posting = async {
                match webhook {
                    Some(webhook) => webhook.run().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                outcome = server.serve(api) => outcome,
                () = posting => Ok(()),
            }
        })?;
        agent.follow_logs(&config.mqoe, &audiences)?;
        agent.spawn("mqoe", audiences.run(watched, Arc::clone(&local.tables)))?;
        if !config.route.is_empty() {
            let head = Head::start(config, planner, local, peers, arrivals, hints, view);
            agent.spawn("routing", head)?;
        }
        Ok(agent)
    }

    fn follow_logs(&mut self, config: &Mqoe, audiences: &Arc<Audiences>) -> Result<()> {
        for log in config.log.iter().cloned() {
            let reading = Reading {
                roles: log.columns,
                group_by: config.group_by,
                group: log.group.map(|name| name.0),
                date_order: log.date_order,
                is_live: false,
            };
            let (audiences, stopping) = (Arc::clone(audiences), self.stop.subscribe());
            self.spawn("log", async move {
                follow::follow(&log.path, &reading, &audiences, || *stopping.borrow());
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Each job gets its own thread, so that none can delay another.
    fn spawn(
        &mut self,
        name: &str,
        job: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        let stop = StopOnDrop(self.stop.clone());
        let work = move || {
            let mut stopping = stop.0.subscribe();
            runtime()?.block_on(async {
                tokio::select! {
                    biased;
                    _ = stopping.wait_for(|&is_stopping| is_stopping) => Ok(()),
                    outcome = job => outcome,
                }
            })
        };
        self.threads.push(
            thread::Builder::new()
                .name(name.into())
                .spawn(work)
                .context("cannot start a thread")?,
        );
        Ok(())
    }

    /// Completes if the agent has stopped by itself; [`Self::stop`] then says why.
    pub async fn failed(&self) {
        let _ = self.stop.subscribe().wait_for(|&is_stopping| is_stopping).await;
    }

    /// Detaches from every interface.
    pub fn stop(mut self) -> Result<()> {
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        self.stop.send_replace(true);
        let outcomes: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        outcomes
            .into_iter()
            .try_for_each(|outcome| outcome.map_err(|_| anyhow!("a thread panicked"))?)
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        let _ = self.join();
    }
}

struct StopOnDrop(watch::Sender<bool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.send_replace(true);
    }
}

pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
