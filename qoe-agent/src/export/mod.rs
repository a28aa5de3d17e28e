//! The ways out: Prometheus metrics and the HTTP API. They read only published reports.

mod families;
mod flow_series;
mod flows;
mod instruments;
mod metrics;
mod route_series;
mod routes;
mod server;

pub use instruments::Instruments;
pub use routes::Api;
pub use server::Server;
