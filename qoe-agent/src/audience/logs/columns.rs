//! Which column or JSON key holds what.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::str::FromStr;

use itertools::Itertools;

use super::Reading;
use crate::config::GroupBy;
use crate::rows::{Table, same_name};
use crate::units::deserialize_from_str;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Time,
    Client,
    BitrateKbps,
    BitrateBps,
    BitrateMbps,
    Group,
    Content,
    Server,
    Address,
    Segment,
    Type,
    Status,
    Estimated,
    Url,
    Query,
    Method,
    Range,
    Agent,
    Cmcd,
    CmcdObject,
    CmcdRequest,
    CmcdSession,
}

/// Each role's own name, and then what nginx's variables and other usual logs call it.
const NAMES: [(Role, &[&str]); 22] = [
    (Role::Time, &["time", "msec", "timestamp", "time_iso8601", "time_local"]),
    (Role::Client, &["client", "client_id"]),
    (Role::BitrateKbps, &["bitrate_kbps", "bitrate_kbit_s"]),
    (Role::BitrateBps, &["bitrate_bps"]),
    (Role::BitrateMbps, &["bitrate_mbps"]),
    (Role::Group, &["group"]),
    (Role::Content, &["content", "content_id"]),
    (Role::Server, &["server", "host", "server_name"]),
    (Role::Address, &["address", "remote_addr", "client_ip"]),
    (Role::Segment, &["segment"]),
    (Role::Type, &["type", "media_type", "object_type", "ot"]),
    (Role::Status, &["status"]),
    (Role::Estimated, &["estimated"]),
    (Role::Url, &["url", "request", "request_uri", "uri"]),
    (Role::Query, &["query", "args", "query_string", "cs_uri_query"]),
    (Role::Method, &["method", "request_method"]),
    (Role::Range, &["range", "http_range"]),
    (Role::Agent, &["user_agent", "http_user_agent"]),
    (Role::Cmcd, &["cmcd", "arg_cmcd"]),
    (Role::CmcdObject, &["cmcd_object", "http_cmcd_object"]),
    (Role::CmcdRequest, &["cmcd_request", "http_cmcd_request"]),
    (Role::CmcdSession, &["cmcd_session", "http_cmcd_session"]),
];

impl Role {
    pub const BITRATES: [(Self, f64); 3] =
        [(Self::BitrateKbps, 1.0), (Self::BitrateBps, 1e-3), (Self::BitrateMbps, 1e3)];

    const fn name(self) -> &'static str {
        NAMES[self as usize].1[0]
    }
}

impl FromStr for Role {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut roles = NAMES.iter().map(|&(role, _)| role);
        roles.clone().find(|role| same_name(role.name(), text)).ok_or_else(|| {
            format!("{text:?} is not one of {}", roles.by_ref().map(Self::name).join(", "))
        })
    }
}

deserialize_from_str!(Role);

/// The names that the user has given to roles.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Deserialize)]
pub struct Roles(pub BTreeMap<Role, String>);

impl Roles {
    /// The role of a column, and its rank among others that could have it.
    pub(super) fn of(&self, name: &str) -> impl Iterator<Item = (Role, usize)> {
        let given =
            self.0.iter().filter(|(_, given)| same_name(given, name)).map(|(&role, _)| (role, 0));
        let is_given = given.clone().next().is_some();
        let usual = NAMES.iter().filter(move |(role, _)| !is_given && !self.0.contains_key(role));
        given.chain(usual.filter_map(|&(role, names)| {
            Some((role, names.iter().position(|usual| same_name(usual, name))?))
        }))
    }
}

/// A row's text by role. What is missing is empty.
#[derive(Default)]
pub struct Fields<'a>([Cow<'a, str>; NAMES.len()]);

impl<'a> Index<Role> for Fields<'a> {
    type Output = Cow<'a, str>;

    fn index(&self, role: Role) -> &Self::Output {
        // Web servers log a dash for what is missing.
        Some(&self.0[role as usize]).filter(|text| *text != "-").unwrap_or(&Cow::Borrowed(""))
    }
}

impl IndexMut<Role> for Fields<'_> {
    fn index_mut(&mut self, role: Role) -> &mut Self::Output {
        &mut self.0[role as usize]
    }
}

/// The column of each role that has one.
#[derive(Default)]
pub struct Columns(pub Vec<(Role, usize)>);

impl Columns {
    pub fn find(names: &[impl AsRef<str>], roles: &Roles) -> Self {
        let claims = names.iter().enumerate().flat_map(|(column, name)| {
            roles.of(name.as_ref()).map(move |(role, rank)| (role, rank, column))
        });
        Self(
            claims
                .sorted()
                .map(|(role, _, column)| (role, column))
                .dedup_by(|a, b| a.0 == b.0)
                .collect(),
        )
    }

    pub const fn found(&self) -> usize {
        self.0.len()
    }

    /// A name that the user gave and no column has.
    pub fn unfound<'a>(&self, roles: &'a Roles) -> Option<&'a String> {
        roles
            .0
            .iter()
            .find(|(role, _)| self.0.iter().all(|(found, _)| found != *role))
            .map(|(_, name)| name)
    }

    /// What a header with these columns still needs.
    pub fn lack(&self, reading: &Reading) -> Option<String> {
        let has = |role: &Role| self.0.iter().any(|(found, _)| found == role);
        if let Some(name) = self.unfound(&reading.roles) {
            return Some(format!("there is no column {name:?}"));
        }
        let has_cmcd = [Role::Url, Role::Query, Role::Cmcd, Role::CmcdObject].iter().any(has);
        let needs = [
            (Role::Time, reading.is_live),
            (Role::Client, has_cmcd || has(&Role::Address)),
            (Role::BitrateKbps, has_cmcd || Role::BITRATES.iter().any(|(role, _)| has(role))),
            (Role::Content, has_cmcd || reading.group_by != GroupBy::Content),
            (Role::Server, reading.group_by != GroupBy::Server),
        ];
        let name = needs.iter().find(|(role, is_met)| !is_met && !has(role))?.0.name();
        Some(format!("there is no column {name}; name one with --column {name}=NAME"))
    }

    pub fn fields<'a>(&self, table: &'a Table<'_>) -> Fields<'a> {
        let mut fields = Fields::default();
        for &(role, column) in &self.0 {
            fields[role] = table.cell(column).into();
        }
        fields
    }

    /// Goes on under the table's current row, if that is a header.
    pub fn adopt_header(&mut self, table: &mut Table<'_>, reading: &Reading) -> bool {
        let names: Vec<_> =
            (0..table.row_len()).map(|column| table.cell(column).to_owned()).collect();
        // A header names every column, so a row with a number in it is none.
        if names.iter().any(|name| name.starts_with(|c: char| c.is_ascii_digit())) {
            return false;
        }
        let columns = Self::find(&names, &reading.roles);
        let is_header = columns.lack(reading).is_none();
        if is_header {
            (*self, table.header.names) = (columns, names);
        }
        is_header
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_role_has_its_own_name() {
        for (role, names) in NAMES {
            assert_eq!((role.name(), names[0].parse()), (names[0], Ok(role)));
        }
    }
}
