//! Hints as Linux policy-routing rules: one rule for each flow, leading to its route's table.

use std::collections::HashSet;
use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::RouteProtocol;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use rtnetlink::{Handle, IpVersion};
use rustix::thread::{CapabilitySet, capabilities};

use super::Hint;
use super::applied::Change;
use super::consumer::Consumer;
use crate::config::{Name, Route};
use crate::kernel::links::Netlink;
use crate::report::FiveTuple;

pub const DEFAULT_PRIORITY: u32 = 9871;
/// Marks a rule as this program's, in the field where routing daemons put their own number.
const PROTOCOL: u8 = 171;

pub struct Steer {
    routes: Vec<Route>,
    priority: u32,
    /// `None` in a dry run.
    kernel: Option<Handle>,
    is_quiet: bool,
    unknown_routes: HashSet<Name>,
}

impl Steer {
    /// Unless it is a dry run, first removes the rules that a killed `steer` left at this priority.
    pub async fn start(routes: &[Route], priority: u32, is_dry_run: bool) -> Result<Self> {
        let routes: Vec<Route> =
            routes.iter().filter(|route| route.table.is_some()).cloned().collect();
        ensure!(
            !routes.is_empty(),
            "no [[route]] has a `table`; give each the routing table that leads along it"
        );
        let mut steer = Self {
            routes,
            priority,
            kernel: None,
            is_quiet: false,
            unknown_routes: HashSet::new(),
        };
        if !is_dry_run {
            let may_route = capabilities(None)?.effective.contains(CapabilitySet::NET_ADMIN);
            ensure!(may_route, "missing CAP_NET_ADMIN: run as root, or try --dry-run");
            let Netlink(handle) = Netlink::connect()?;
            steer
                .remove_leftovers(&handle)
                .await
                .context("cannot remove the rules of an earlier run")?;
            steer.kernel = Some(handle);
        }
        Ok(steer)
    }

    /// Stops printing each change.
    pub fn quiet(self) -> Self {
        Self { is_quiet: true, ..self }
    }

    fn marks(&self) -> [RuleAttribute; 2] {
        [
            RuleAttribute::Priority(self.priority),
            RuleAttribute::Protocol(RouteProtocol::from(PROTOCOL)),
        ]
    }

    async fn remove_leftovers(&self, kernel: &Handle) -> Result<()> {
        for version in [IpVersion::V4, IpVersion::V6] {
            let rules: Vec<RuleMessage> =
                kernel.rule().get(version).execute().try_collect().await?;
            for rule in rules
                .into_iter()
                .filter(|rule| self.marks().iter().all(|mark| rule.attributes.contains(mark)))
            {
                kernel.rule().del(rule).execute().await?;
            }
        }
        Ok(())
    }

    fn rule(&self, flow: &FiveTuple, table: u32) -> RuleMessage {
        let mut rule = RuleMessage::default();
        rule.header.family =
            if flow.dst.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        rule.header.action = RuleAction::ToTable;
        (rule.header.src_len, rule.header.dst_len) =
            (IpNet::from(flow.src).prefix_len(), IpNet::from(flow.dst).prefix_len());
        rule.attributes.extend(self.marks());
        rule.attributes.extend([
            RuleAttribute::Table(table),
            RuleAttribute::Source(flow.src),
            RuleAttribute::Destination(flow.dst),
            RuleAttribute::IpProtocol(flow.protocol.into()),
        ]);
        let only = |port| RulePortRange { start: port, end: port };
        rule.attributes
            .extend(flow.src_port.map(|port| RuleAttribute::SourcePortRange(only(port))));
        rule.attributes
            .extend(flow.dst_port.map(|port| RuleAttribute::DestinationPortRange(only(port))));
        rule
    }

    /// Prints the change as the `ip` command that would make it, and makes it. False if that failed.
    async fn change_rule(&self, verb: &str, flow: &FiveTuple, table: u32) -> Result<bool> {
        let ports = flow
            .src_port
            .zip(flow.dst_port)
            .map(|(source, destination)| format!(" sport {source} dport {destination}"));
        let command = format!(
            "ip -{} rule {verb} priority {} protocol {PROTOCOL} from {} to {} ipproto {}{} table {table}",
            if flow.dst.is_ipv4() { 4 } else { 6 },
            self.priority,
            flow.src,
            flow.dst,
            flow.protocol,
            ports.unwrap_or_default(),
        );
        let Some(kernel) = &self.kernel else {
            return Ok(writeln!(io::stdout(), "{command}").map(|()| true)?);
        };
        let outcome = if verb == "add" {
            let mut request = kernel.rule().add();
            *request.message_mut() = self.rule(flow, table);
            request.execute().await
        } else {
            kernel.rule().del(self.rule(flow, table)).execute().await
        };
        match &outcome {
            Err(error) => log::warn!("`{command}` failed: {error}"),
            // With the output closed, the rules must still be kept and removed.
            Ok(()) if !self.is_quiet => drop(writeln!(io::stdout(), "{command}")),
            Ok(()) => {}
        }
        Ok(outcome.is_ok())
    }
}

impl Consumer for Steer {
    type Target = u32;

    fn target(&mut self, hint: &Hint) -> Option<u32> {
        let (name, flow) = (&hint.advice.route, &hint.advice.flow);
        let Some(route) = self.routes.iter().find(|route| route.name == *name) else {
            if self.unknown_routes.len() < 64 && self.unknown_routes.insert(name.clone()) {
                log::warn!("route {name} has no table here; its flows are not steered");
            }
            return None;
        };
        // To the kernel a port or protocol of zero means any, and such a rule would take other flows along.
        let is_exact = flow.protocol != 0 && flow.src_port != Some(0) && flow.dst_port != Some(0);
        let is_allowed = route.destinations.is_empty()
            || route.destinations.iter().any(|prefix| prefix.0.contains(&flow.dst));
        route.table.filter(|_| {
            is_exact && is_allowed && flow.src_port.is_some() == flow.dst_port.is_some()
        })
    }

    /// The new rule goes in before the old one comes out, so no packet takes the default route.
    async fn apply(&mut self, change: &Change<u32>) -> Result<bool> {
        let mut is_steered = true;
        if let Some(table) = change.to {
            is_steered = self.change_rule("add", &change.flow, table).await?;
        }
        if let Some(table) = change.from {
            self.change_rule("del", &change.flow, table).await?;
        }
        Ok(is_steered)
    }
}
