//! `[[video]]` rules: what an operator knows of a stream that its packets do not say.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::IpNet;
use serde::Deserialize;

use crate::estimate::g1071::{Concealment, Model};
use crate::report::FiveTuple;
use crate::units::{FrameRate, Resolution, deserialize_from_str};

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VideoRule {
    pub sources: Vec<Prefix>,
    pub destinations: Vec<Prefix>,
    pub src_ports: Vec<Ports>,
    pub dst_ports: Vec<Ports>,
    pub resolution: Option<Resolution>,
    pub fps: Option<FrameRate>,
    pub plc: Option<Concealment>,
}

impl VideoRule {
    pub fn first_match<'a>(rules: &'a [Self], flow: &FiveTuple) -> Option<&'a Self> {
        let has_host = |prefixes: &[Prefix], host: IpAddr| {
            prefixes.is_empty() || prefixes.iter().any(|prefix| prefix.0.contains(&host))
        };
        let has_port = |ranges: &[Ports], port: Option<u16>| {
            ranges.is_empty()
                || port.is_some_and(|port| ranges.iter().any(|range| range.0.contains(&port)))
        };
        rules.iter().find(|rule| {
            has_host(&rule.sources, flow.src)
                && has_host(&rule.destinations, flow.dst)
                && has_port(&rule.src_ports, flow.src_port)
                && has_port(&rule.dst_ports, flow.dst_port)
        })
    }

    /// The model with the rule's concealment.
    pub fn adapt(rule: Option<&Self>, model: &Model) -> Model {
        let mut model = *model;
        model.plc = rule.and_then(|rule| rule.plc).unwrap_or(model.plc);
        model
    }
}

/// An address prefix, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix(pub IpNet);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let prefix =
            text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        prefix
            .map(|prefix: IpNet| Self(prefix.trunc()))
            .map_err(|_| format!("{text:?} is not a prefix like 192.0.2.0/24"))
    }
}

/// One port, or a range like `6000-6010`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ports(pub RangeInclusive<u16>);

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!("{text} is not a port up to 65535, or a range like \"6000-6010\"")),
        }
    }
}

deserialize_from_str!(Prefix, Ports);
