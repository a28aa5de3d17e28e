//! `[[video]]` rules: what an operator knows of a stream that its packets do not say.

use serde::Deserialize;

use super::SourceChoice;
use super::flows::{FlowPattern, Ports, Prefix};
use crate::estimate::g1071::Concealment;
use crate::report::FiveTuple;
use crate::units::{FrameRate, Resolution};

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
    pub loss_source: Option<SourceChoice>,
}

impl VideoRule {
    pub fn first_match<'a>(rules: &'a [Self], flow: &FiveTuple) -> Option<&'a Self> {
        rules.iter().find(|rule| rule.pattern().matches(flow))
    }

    /// A rule without conditions describes every video, but does not make all UDP one.
    pub fn names_flows(&self) -> bool {
        self.sources.len() + self.destinations.len() + self.src_ports.len() + self.dst_ports.len()
            > 0
    }

    pub(super) fn pattern(&self) -> FlowPattern<'_> {
        let Self { sources, destinations, src_ports, dst_ports, .. } = self;
        FlowPattern { sources, destinations, src_ports, dst_ports }
    }
}
