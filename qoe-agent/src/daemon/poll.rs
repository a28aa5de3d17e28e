//! Reads one round from this agent and its peers.

use futures_util::future::join_all;
use qoe_core::paths::format::Side;
use qoe_core::paths::request::{Scope, add_reply, request};
use qoe_core::paths::round::{ByFlow, Pass, Path, Query, Round};
use qoe_core::paths::topology::ObservationPoint;

use crate::peers::{LocalAgent, Peer};

const RETRIES: u32 = 2;

pub struct Poller {
    pub local: LocalAgent,
    pub peers: Vec<Peer>,
    pub points: Vec<ObservationPoint>,
}

impl Poller {
    /// A packet that is sent during the reads can hide a lost one until the next round, so such
    /// of the `counted` paths are read again.
    pub async fn read(&mut self, query: &Query, counted: &[Path]) -> Round {
        let mut round = self.read_once(query).await;
        for _ in 0..RETRIES {
            let uncertainty = |round: &Round, path: &Path| {
                round.along(path).map_or(0, |transit| transit.uncertainty())
            };
            let uncertain: Vec<_> =
                counted.iter().filter(|path| uncertainty(&round, path) > 0).collect();
            // A silent peer would cost another timeout.
            if uncertain.is_empty() || round.during.iter().any(Option::is_none) {
                break;
            }
            let mut query: Query = vec![ByFlow::default(); self.points.len()];
            for path in &uncertain {
                for point in [path.from, path.to] {
                    query[point].entry(path.flow).or_default();
                }
            }
            let again = self.read_once(&query).await;
            for path in uncertain {
                let tighter = again
                    .along(path)
                    .filter(|transit| transit.uncertainty() < uncertainty(&round, path));
                round.reread.extend(tighter.map(|transit| (*path, transit)));
            }
        }
        round
    }

    async fn read_once(&mut self, query: &Query) -> Round {
        // A peer that fails is left out of the rest of the round, so it costs one timeout.
        let mut has_failed = vec![false; self.peers.len()];
        Round {
            before: self.pass(query, Scope::Senders, &mut has_failed).await,
            during: self.pass(query, Scope::Everything, &mut has_failed).await,
            after: self.pass(query, Scope::Senders, &mut has_failed).await,
            ..Round::default()
        }
    }

    async fn pass(&mut self, query: &Query, scope: Scope, has_failed: &mut [bool]) -> Pass {
        let points = &self.points;
        let points_of = |peer: Option<usize>| {
            let is_wanted = move |point: &ObservationPoint| {
                point.peer == peer && (scope == Scope::Everything || point.side == Side::Egress)
            };
            (0..points.len()).filter(|&index| is_wanted(&points[index])).collect::<Vec<_>>()
        };
        let request = |wanted: &[usize]| request(points, query, wanted, scope);

        let own = points_of(None);
        let mut replies = vec![(Some(self.local.answer(&request(&own))), own)];
        let calls = self.peers.iter_mut().zip(has_failed).enumerate().map(
            async |(index, (peer, has_failed))| {
                let wanted = points_of(Some(index));
                if wanted.is_empty() || *has_failed {
                    return (None, wanted);
                }
                let reply = peer.read(&request(&wanted)).await;
                *has_failed = reply.is_none();
                (reply, wanted)
            },
        );
        replies.extend(join_all(calls).await);

        let mut pass: Pass = points.iter().map(|_| None).collect();
        for (reply, wanted) in replies {
            add_reply(&mut pass, query, reply, &wanted);
        }
        pass
    }
}
