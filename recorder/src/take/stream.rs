//! All that a group knows of one of its streams.

use std::time::{Duration, SystemTime};

use mxf_klv::{Event, GenericStreams};

use super::follower::Follower;
use super::history::{Alignment, History};
use super::rules::Member;
use super::sampler::Sampler;
use super::slate::Slate;

/// Who decides on a stream's takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Role {
    /// Nobody yet: a stream that has not been heard may be the primary.
    #[default]
    Undecided,
    Own,
    Follows(usize),
}

pub(super) struct Stream {
    pub name: String,
    pub real_time: bool,
    pub role: Role,
    pub history: History,
    pub slate: Slate,
    pub follower: Follower,
    pub alignment: Alignment,
    /// The stream that `alignment` is to, and since when the two have disagreed.
    pub aligned_with: Option<usize>,
    pub disagrees_since: Option<SystemTime>,
    pub sampler: Option<Sampler>,
    pub generic: GenericStreams,
    pub is_primary: bool,
    pub first_heard: Option<SystemTime>,
    pub last_heard: Option<SystemTime>,
    pub is_finished: bool,
    is_between_segments: bool,
    /// The kinds of warning given, so that each is given once while it holds.
    pub warned: Vec<&'static str>,
}

impl Stream {
    pub(super) fn new(member: Member) -> Stream {
        Stream {
            sampler: member.delay.map(|delay| Sampler::new(&member.name, delay)),
            name: member.name,
            real_time: member.real_time,
            role: Role::default(),
            history: History::default(),
            slate: Slate::default(),
            follower: Follower::default(),
            alignment: Alignment::default(),
            aligned_with: None,
            disagrees_since: None,
            generic: GenericStreams::default(),
            is_primary: false,
            first_heard: None,
            last_heard: None,

            is_finished: false,
            is_between_segments: false,
            warned: Vec::new(),
        }
    }

    /// Says whether there was room for it.
    pub(super) fn add(&mut self, event: &Event, lap: Option<i64>, now: SystemTime) -> bool {
        match event {
            Event::Unit(unit) => {
                self.is_primary = unit.header.flags().and_then(|flags| flags.primary) == Some(true);
                self.hear(now);
                self.history.push(unit.clone(), lap);
            }
            Event::Held(_) if self.first_heard.is_some() => self.hear(now),
            Event::End(ending) => {
                self.is_between_segments = true;
                self.history.end_segment(ending.clone());
            }
            Event::Header(_) if std::mem::take(&mut self.is_between_segments) => {
                self.generic = GenericStreams::default()
            }
            Event::Generic(piece) => return self.generic.add(piece),
            _ => {}
        }
        true
    }

    pub(super) fn hear(&mut self, now: SystemTime) {
        self.first_heard.get_or_insert(now);
        self.last_heard = Some(now);
    }

    /// Whether it has ended, or has said nothing for `limit`.
    pub(super) fn is_gone(&self, now: SystemTime, limit: Duration) -> bool {
        self.is_finished || (self.real_time && self.last_heard.is_some_and(|heard| heard + limit <= now))
    }

    pub(super) fn is_expected(&self) -> bool {
        self.first_heard.is_none() && !self.is_finished
    }

    /// Says whether a warning of this kind is new.
    pub(super) fn first_warning(&mut self, kind: &'static str) -> bool {
        let is_new = !self.warned.contains(&kind);
        self.warned.extend(is_new.then_some(kind));
        is_new
    }
}
