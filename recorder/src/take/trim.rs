//! How much of each stream's history a group has to keep.

use std::time::Duration;

use super::Group;
use super::history::{Place, Serial};
use super::stream::Role;

/// How long a reader may keep units back after a loss.
const LONGEST_HOLD: Duration = Duration::from_secs(125);

impl Group {
    /// The first unit of `leader`'s that a take, or the merged stream, may yet start at.
    fn reach(&self, leader: usize) -> Option<Serial> {
        let stream = &self.streams[leader];
        let merging = self.merger.as_ref().filter(|merger| merger.leader == leader);
        let undecided = [Some(stream.slate.next), merging.map(|merger| merger.next)].into_iter().flatten();
        undecided.filter_map(|next| stream.slate.reach(&stream.history, next, self.desk.rules.preroll)).min()
    }

    fn horizon(&self, leader: usize) -> Option<Place> {
        let (history, start) = (&self.streams[leader].history, self.reach(leader)?);
        Some(history.entry(history.key_at_or_before(start).unwrap_or(start)).place())
    }

    /// The first unit of `member`'s that `leader` may yet call for.
    fn needed_by(&self, leader: usize, member: usize) -> Serial {
        let (stream, spans) = (&self.streams[member], &self.streams[leader].slate.spans);
        let mut held = stream.history.serials();
        let Some(horizon) = self.horizon(leader).filter(|_| stream.disagrees_since.is_none()) else {
            return held.start;
        };
        let unjoined = spans.iter().find(|span| span.id > stream.follower.joined && stream.role != Role::Own);
        let starts = [Some(horizon), unjoined.map(|span| span.first)];
        let is_needed = |&serial: &Serial| {
            starts.iter().flatten().any(|&start| stream.history.entry(serial).cover(start, stream.alignment).end > 0)
        };
        held.find(is_needed).unwrap_or(held.end)
    }

    pub(super) fn trim(&mut self, member: usize) {
        let (rules, stream) = (&self.desk.rules, &self.streams[member]);
        let Some(rate) = stream.history.newest().map(|unit| unit.header.format().rate) else { return };
        let needed = match (stream.role, self.merger.as_ref().filter(|merger| merger.leader != member)) {
            (Role::Undecided, _) => None,
            // A primary that sends only its takes may first be heard at the start of one.
            (Role::Own, _) if self.may_get_a_leader(member) => None,
            (Role::Own, Some(merger)) => self.reach(member).min(Some(self.needed_by(merger.leader, member))),
            (Role::Own, None) => self.reach(member),
            (Role::Follows(leader), _) if stream.follower.is_recording() => {
                Some(self.needed_by(leader, member).min(stream.follower.next))
            }
            (Role::Follows(leader), _) => Some(self.needed_by(leader, member)),
        };
        let is_holding = self.desk.now < self.last_held + rules.max_gap;
        let patience = rules.max_skew + rules.max_gap + if is_holding { LONGEST_HOLD } else { Duration::ZERO };
        let stream = &mut self.streams[member];
        stream.history.trim(needed.unwrap_or(0), rate.count_in(patience + rules.preroll) as u64, rules.buffer_bytes);
        stream.slate.forget(self.desk.now.checked_sub(patience).filter(|_| self.is_live));
    }
}
