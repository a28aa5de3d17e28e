//! The ways out: Prometheus metrics and the HTTP API. They read only published reports.

mod audience_series;
mod body;
mod connections;
mod families;
mod flow_series;
mod flows;
mod instruments;
mod metrics;
mod page;
mod remedy_series;
mod route_series;
mod routes;
mod segments;
mod server;
mod status;

pub use instruments::Instruments;
pub use routes::Api;
pub use server::{Server, acceptor};
