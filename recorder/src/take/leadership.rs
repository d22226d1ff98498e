//! Who leads a group, who follows, and whether their timecodes agree.

use std::time::Duration;

use super::follower::Follower;
use super::history::Alignment;
use super::slate::Step;
use super::stream::{Role, Stream};
use super::{Group, When};

/// Two streams' timecodes are compared only when their latest units arrived this close together.
const COMPARABLE: Duration = Duration::from_secs(3);

impl Group {
    fn mxf_inputs(&self) -> impl Iterator<Item = (usize, &Stream)> {
        self.streams[..self.inputs].iter().enumerate().filter(|(_, stream)| stream.sampler.is_none())
    }

    /// Whether it vanished in the middle of a take, or is missing while the operator wants one. The others then go by
    /// their own flags, or the switch, rather than lose that take.
    fn is_lost(&self, stream: &Stream) -> bool {
        (stream.slate.broke_off || self.desk.is_rolling)
            && !stream.is_finished
            && stream.is_gone(self.desk.now, self.desk.rules.max_gap)
    }

    /// The first primary.
    pub(super) fn leader(&self) -> Option<usize> {
        self.mxf_inputs().find(|(_, stream)| stream.is_primary && !self.is_lost(stream)).map(|(member, _)| member)
    }

    /// The stream whose timeline trackers and the merged stream take: the leader, or else the first that is there.
    pub(super) fn reference(&self) -> Option<usize> {
        let present = || self.mxf_inputs().filter(|(_, stream)| stream.first_heard.is_some() && !self.is_lost(stream));
        let has_picture =
            |stream: &Stream| stream.history.newest().is_some_and(|unit| unit.header.format().picture().is_some());
        self.leader().or_else(|| present().min_by_key(|(_, stream)| !has_picture(stream)).map(|(member, _)| member))
    }

    pub(super) fn may_get_a_leader(&self, member: usize) -> bool {
        let stream = &self.streams[member];
        let would_follow = !stream.is_primary && stream.sampler.is_none() && self.desk.rules.when != When::Always;
        would_follow && self.mxf_inputs().any(|(_, other)| other.is_expected() || self.is_lost(other))
    }

    pub(super) fn roles(&self) -> Vec<Role> {
        let (leader, reference) = (self.leader(), self.reference());
        (0..self.inputs).map(|member| self.role(member, leader, reference)).collect()
    }

    pub(super) fn role(&self, member: usize, leader: Option<usize>, reference: Option<usize>) -> Role {
        let (stream, rules) = (&self.streams[member], &self.desk.rules);
        let is_tracker = stream.sampler.is_some();
        if stream.first_heard.is_none() {
            return Role::Undecided;
        }
        if stream.is_primary || (rules.when == When::Always && !is_tracker) {
            return Role::Own;
        }
        if let Some(leader) = if is_tracker { reference } else { leader } {
            return Role::Follows(leader);
        }
        let is_early = stream.first_heard.is_some_and(|heard| self.desk.now < heard + rules.max_skew)
            && stream.history.bytes() < rules.buffer_bytes / 2;
        let may_come = |other: &Stream| other.is_expected() && (is_early || !other.real_time);
        if stream.role == Role::Undecided && self.mxf_inputs().any(|(_, other)| may_come(other)) {
            Role::Undecided
        } else {
            Role::Own
        }
    }

    /// Ends what `member` was recording under another role.
    pub(super) fn assume(&mut self, member: usize, role: Role, steps: &mut Vec<Step>) {
        let before = std::mem::replace(&mut self.streams[member].role, role);
        if before == role {
            return;
        }
        if let (Role::Follows(leader), Role::Own) = (before, role)
            && self.is_lost(&self.streams[leader])
        {
            let what =
                format!("follows its own flags until {}, which has vanished, is back", self.streams[leader].name);
            self.warn_once(member, "lost", what);
        }
        let stream = &mut self.streams[member];
        stream.warned.retain(|&kind| kind != "lost" || role == Role::Own);
        stream.slate.break_off(&stream.history, &self.desk, steps);
        stream.follower.close(steps);
        stream.slate.next = stream.slate.next.max(stream.follower.next);
        stream.follower = Follower::new(member == self.inputs);
    }

    /// MXF Live 5.1.3: one primary, one edit rate, one timecode.
    pub(super) fn compare_with_reference(&mut self, member: usize) {
        let is_cut_with = |stream: &Stream| self.merger.is_some() || stream.is_primary || stream.role != Role::Own;
        let Some(reference) = self.reference().filter(|&reference| reference != member && member < self.inputs) else {
            return;
        };
        let (stream, other) = (&self.streams[member], &self.streams[reference]);
        let (Some(own), Some(lead)) = (stream.history.newest().cloned(), other.history.newest().cloned()) else {
            return;
        };
        if stream.sampler.is_some() || stream.role == Role::Undecided || !is_cut_with(stream) || self.is_lost(stream) {
            return;
        }
        let laps_apart =
            stream.history.last().zip(other.history.last()).map_or(0, |(own, lead)| lead.place().lap - own.place().lap);
        let (name, are_live, is_primary) = (other.name.clone(), stream.real_time && other.real_time, stream.is_primary);
        let missed_all =
            stream.follower.joined == 0 && matches!(stream.role, Role::Follows(_)) && !other.slate.spans.is_empty();
        let (own_rate, rate) = (own.header.format().rate, lead.header.format().rate);
        if is_primary {
            self.warn_once(member, "primary", format!("is flagged primary, and so is {name}, which leads the group"));
        }
        if own_rate != rate {
            self.warn_once(member, "rate", format!("runs at {own_rate} fps, but {name} at {rate} fps"));
        } else if own.timecode.is_drop_frame() != lead.timecode.is_drop_frame() {
            self.warn_once(
                member,
                "drop",
                format!("counts timecode as {}, but {name} as {}: only one is drop-frame", own.timecode, lead.timecode),
            );
        }

        let at = |what: &str| format!("is at timecode {} while {name} is at {}: {what}", own.timecode, lead.timecode);
        let (sign, apart) =
            own.arrival.duration_since(lead.arrival).map_or_else(|early| (-1, early.duration()), |late| (1, late));
        let ahead = own.timecode.counted_as(lead.timecode).since(lead.timecode) - sign * rate.count_in(apart);
        let tolerance = rate.count_in(self.desk.rules.max_skew);
        if !are_live && self.desk.is_closing && missed_all && ahead.abs() > tolerance {
            self.warn_once(member, "timecode", at("it had no frame in any take"));
        }

        let stream = &mut self.streams[member];
        let is_comparable = are_live && apart <= COMPARABLE;
        let frames = match stream.alignment.frames {
            _ if is_comparable && ahead.abs() <= tolerance => 0,
            known if is_comparable && (ahead + known).abs() > tolerance => -ahead,
            known => known,
        };
        // A jump that both streams make reaches us at two moments, and is no disagreement until the skew has passed.
        let is_first = stream.aligned_with.replace(reference) != Some(reference);
        if (laps_apart, frames) == (stream.alignment.laps, stream.alignment.frames) {
            stream.disagrees_since = None;
            return;
        }
        let has_lasted =
            *stream.disagrees_since.get_or_insert(self.desk.now) + self.desk.rules.max_skew <= self.desk.now;
        let is_back = frames == 0 && stream.alignment.frames != 0;
        if is_first || is_back || (are_live && has_lasted) {
            (stream.alignment, stream.disagrees_since) = (Alignment { laps: laps_apart, frames }, None);
            stream.warned.retain(|&kind| kind != "timecode" || frames != 0);
            if frames != 0 {
                let outcome = if stream.role == Role::Own {
                    "it is not merged"
                } else {
                    "it is cut by arrival time, and not merged"
                };
                self.warn_once(member, "timecode", at(outcome));
            }
        }
    }
}
