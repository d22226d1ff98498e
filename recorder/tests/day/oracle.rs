//! Judges a day's files by what the devices sent. It shares no code with the take logic.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use mxf_klv::StreamingMode;

use crate::camera::{Sent, Transmission, origin_of};
use crate::gateway::File;
use crate::script::{Frame, PATIENCE_SECONDS, Script};

pub(crate) struct Oracle<'a> {
    pub script: &'a Script,
    pub transmissions: &'a [Transmission],
}

type Verdict = Result<(), String>;

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

impl Oracle<'_> {
    fn sent(&self, device: usize, frame: Frame) -> Option<&Sent> {
        self.transmissions[device]
            .sent
            .get(usize::try_from(frame).ok()?)?
            .as_ref()
    }

    fn is(&self, device: usize, frame: Frame, what: impl Fn(&Sent) -> bool) -> bool {
        self.sent(device, frame).is_some_and(what)
    }

    fn around(&self, frame: Frame, seconds: i64) -> RangeInclusive<Frame> {
        frame - seconds * self.script.second()..=frame + seconds * self.script.second()
    }

    /// Whether the gateway could take `device` for a primary at `frame`. It needs some time to
    /// learn of a change.
    fn may_be_primary(&self, device: usize, frame: Frame) -> bool {
        let near = self.around(frame, PATIENCE_SECONDS + 1);
        let is_intermittent = self.script.devices[device].mode == StreamingMode::Intermittent;
        let last_known = (0..*near.start())
            .rev()
            .find(|&at| self.is(device, at, |sent| sent.has_its_flags));
        let is_heard = |at| self.is(device, at, |sent| sent.is_whole);
        let goes_by_last = is_intermittent || near.clone().any(is_heard);
        near.chain(last_known.filter(|_| goes_by_last))
            .any(|at| self.is(device, at, |sent| sent.is_primary))
    }

    /// Whether `leader` is the first primary at `frame`, and is heard to be rolling.
    fn calls_for(&self, leader: usize, device: usize, frame: Frame) -> bool {
        // A timecode that has been jammed may leave only the arrivals to go by, and those are a
        // second apart at most.
        let is_jammed = |own: usize| {
            self.script.devices[own]
                .jams
                .iter()
                .any(|&(at, _)| at <= *self.around(frame, 2).end())
        };
        let mut frames = self.around(frame, i64::from(is_jammed(leader) || is_jammed(device)));
        // A device may start a take of its own in the moment before a new primary is heard, and
        // cannot go back from there.
        let is_new = !self.is(leader, frame - self.script.second(), |sent| {
            sent.is_whole && sent.is_primary
        });
        let starts_its_own = || {
            self.around(frame, 1)
                .any(|at| self.is(device, at, |sent| sent.is_rolling))
        };
        frames.all(|at| {
            self.is(leader, at, |sent| {
                sent.has_its_flags && sent.is_primary && sent.is_rolling
            })
        }) && !(is_new && starts_its_own())
            && (0..leader).all(|earlier| !self.may_be_primary(earlier, frame))
    }

    /// The frames of `device` that came whole, and that somebody wanted recorded.
    fn of_interest(&self, device: usize) -> Vec<Frame> {
        let others = || (0..self.script.devices.len()).filter(|&other| other != device);
        let mut wanted = Vec::new();
        // A take that has begun goes on until its own flag falls, whatever else happens.
        let mut own_take_from: Option<Frame> = None;
        let mut leader: Option<usize> = None;
        for frame in 0..self.script.frames {
            let Some(own) = self.sent(device, frame).filter(|own| own.is_whole) else {
                (own_take_from, leader) = (None, None);
                continue;
            };
            let rises = !self.is(device, frame - 1, |before| before.is_rolling);
            let has_no_primary = || others().all(|other| !self.may_be_primary(other, frame));
            let starts = own.has_its_flags && (own.is_primary || (rises && has_no_primary()));
            own_take_from = own_take_from
                .or(starts.then_some(frame))
                .filter(|_| own.is_rolling);

            // A take whose primary has vanished goes on until somebody cuts.
            let is_still_rolling = |&leader: &usize| {
                self.is_last_heard_rolling(leader, frame) && !self.has_cut_near(frame)
            };
            let is_secondary = own.has_its_flags && !own.is_primary;
            let called =
                others().find(|&other| is_secondary && self.calls_for(other, device, frame));
            leader = called.or_else(|| leader.filter(is_still_rolling));
            // The pictures that lead the key frame at which a take starts were shot before it.
            let is_in_own_take = own_take_from.is_some_and(|first| {
                !self.is(device, first, |key| key.display_offset > frame - first)
            });
            if leader.is_some() || is_in_own_take {
                wanted.push(frame);
            }
        }
        wanted
    }

    /// Whether nothing from `leader`, up to a little after `frame`, could tell that its take is
    /// over.
    fn is_last_heard_rolling(&self, leader: usize, frame: Frame) -> bool {
        let is_over = |sent: &Sent| !sent.is_rolling || sent.has_footer_after;
        !self.around(frame, 2).any(|at| self.is(leader, at, is_over))
    }

    fn has_cut_near(&self, frame: Frame) -> bool {
        let cuts = |device, at| {
            let is_rolling = |sent: &Sent| sent.is_rolling;
            self.is(device, at, is_rolling)
                && (self.is(device, at, |sent| sent.has_footer_after)
                    || self.is(device, at + 1, |next| !next.is_rolling))
        };
        (0..self.script.devices.len())
            .any(|device| self.around(frame, 2).any(|at| cuts(device, at)))
    }

    fn has_loss_near(&self, device: usize, frame: Frame) -> bool {
        let is_harmed = |at| {
            let breaks_off = self.is(device, at - 1, |sent| !sent.has_footer_after)
                && self.sent(device, at).is_none();
            let is_unsent_reference = self.is(device, at, |sent| {
                self.sent(device, sent.needs_from).is_none()
            });
            breaks_off
                || is_unsent_reference
                || self.is(device, at, |sent| !sent.is_whole || !sent.has_its_flags)
        };
        let own = &self.script.devices[device];
        let loses_footer = |at| {
            own.losses.contains(&at) || own.unplugged.iter().any(|outage| outage.contains(&at))
        };
        self.around(frame, 2)
            .any(|at| is_harmed(at) || loses_footer(at))
    }

    /// Each unit's frame. A stand-in may be a copy of another, and goes by its neighbours.
    fn frames_of(&self, file: &File) -> Vec<Frame> {
        let own = |at: usize| {
            file.units[at]
                .elements
                .iter()
                .find_map(origin_of)
                .map(|(_, frame)| frame)
        };
        let intact = |at: usize| own(at).filter(|_| !file.units[at].is_damaged);
        let places = || 0..file.units.len();
        let first = places()
            .find_map(|at| Some(intact(at)? - at as i64))
            .or_else(|| places().find_map(own));
        let mut next = first.unwrap_or(0);
        let frames = places().map(|at| {
            next = intact(at).unwrap_or(next) + 1;
            next - 1
        });
        frames.collect()
    }

    fn has_only_stand_ins(&self, device: usize, file: &File) -> bool {
        file.units.iter().skip(file.precharge()).all(|unit| {
            let frame = unit
                .elements
                .iter()
                .find_map(origin_of)
                .map_or(-1, |(_, frame)| frame);
            unit.is_damaged && !self.is(device, frame, |sent| sent.timecode == unit.timecode)
        })
    }

    /// Every unit that is not listed is the device's, in its place, and can be decoded.
    fn judge_file(&self, device: usize, file: &File) -> Verdict {
        let frames = self.frames_of(file);
        for (at, (unit, &frame)) in file.units.iter().zip(&frames).enumerate() {
            if file.is_listed[at] {
                let has_no_neighbour = file.units.iter().all(|unit| unit.is_damaged);
                let mut near = if has_no_neighbour {
                    0..self.script.frames
                } else {
                    frame..frame + 1
                };
                require(near.any(|at| self.has_loss_near(device, at)), || {
                    format!("frame {frame} is listed, and nothing was lost")
                })?;
                continue;
            }
            let origin = unit.elements.iter().find_map(origin_of);
            let sent = self
                .sent(device, frame)
                .filter(|_| origin == Some((device, frame)));
            let sent =
                sent.ok_or_else(|| format!("frame {frame} is {origin:?}, and is not listed"))?;
            require(
                i64::from(unit.picture.display_offset) == sent.display_offset,
                || format!("frame {frame} is shown out of place"),
            )?;
            // A jam inside a run of B-pictures takes effect at its end.
            let run_start = (0..=frame)
                .rev()
                .find(|&at| !self.is(device, at - 1, |sent| !sent.ends_run))
                .unwrap_or(0);
            let by_run = self
                .sent(device, run_start)
                .map(|first| first.timecode.plus(frame - run_start));
            let is_timed = at < file.precharge()
                || unit.timecode == sent.timecode
                || Some(unit.timecode) == by_run;
            require(is_timed, || {
                format!(
                    "frame {frame} is at {}, not {}",
                    unit.timecode, sent.timecode
                )
            })?;
            let is_shown = at as i64 + sent.display_offset >= file.precharge() as i64;
            require(!is_shown || sent.needs_from >= frames[0], || {
                format!("frame {frame} cannot be decoded")
            })?;
        }
        Ok(())
    }

    fn judge_device(&self, device: usize, files: &[File]) -> Verdict {
        let mut shown: HashMap<Frame, u32> = HashMap::new();
        files
            .iter()
            .try_for_each(|file| self.judge_file(device, file))?;
        for file in files
            .iter()
            .filter(|file| !self.has_only_stand_ins(device, file))
        {
            for (at, frame) in self
                .frames_of(file)
                .into_iter()
                .enumerate()
                .skip(file.precharge())
            {
                let unit = &file.units[at];
                let is_stand_in = unit.is_damaged
                    && shown.contains_key(&frame)
                    && !self.is(device, frame, |sent| sent.timecode == unit.timecode);
                let origin = unit.elements.iter().find_map(origin_of);
                let is_own = origin == Some((device, frame)) && !is_stand_in;
                // A take starts at a key frame of its leader, and then at one of its own, so it may
                // share its first GOPs with the take before.
                let is_lead_in = |&other: &u32| other != file.take.number && at < 60;
                let is_doubled = is_own
                    && shown
                        .insert(frame, file.take.number)
                        .is_some_and(|other| !is_lead_in(&other));
                require(!is_doubled, || format!("frame {frame} is in two files"))?;
            }
        }
        let is_hidden_by_loss = |frame| {
            (frame - 2..=frame)
                .any(|at| self.is(device, at, |sent| !self.can_be_decoded(device, at, sent)))
        };
        for frame in self.of_interest(device) {
            require(
                shown.contains_key(&frame) || is_hidden_by_loss(frame),
                || format!("frame {frame} is lost"),
            )?;
        }
        let has_rolled = |other, frame| {
            (0..=*self.around(frame, 3).end()).any(|at| self.is(other, at, |sent| sent.is_rolling))
        };
        let first = shown.keys().min().copied();
        let is_called_for = |frame| {
            (0..self.script.devices.len())
                .any(|other| has_rolled(other, frame) || self.has_loss_near(other, frame))
        };
        require(first.is_none_or(is_called_for), || {
            format!("frame {first:?} is recorded, and nobody has pressed REC")
        })
    }

    /// Whether the key frame that it needs came, or an earlier one did that can stand in for that.
    fn can_be_decoded(&self, device: usize, frame: Frame, sent: &Sent) -> bool {
        let leads = sent.is_key && sent.display_offset > 0;
        let needs_from = if leads {
            self.sent(device, frame + 1)
                .map_or(frame, |next| next.needs_from)
        } else {
            sent.needs_from
        };
        let has_earlier_gop = !leads || self.is(device, frame - 1, |last| last.is_whole);
        self.is(device, needs_from, |key| key.is_whole) && has_earlier_gop
    }

    /// Each track of a frame that is not listed was shot at that frame, and its picture is shown
    /// where the index says.
    fn judge_merged(&self, file: &File) -> Verdict {
        for (at, unit) in file
            .units
            .iter()
            .enumerate()
            .filter(|&(at, _)| !file.is_listed[at] && at >= file.precharge())
        {
            let origins: Vec<_> = unit.elements.iter().filter_map(origin_of).collect();
            let is_jammed = origins
                .iter()
                .any(|&(device, _)| !self.script.devices[device].jams.is_empty());
            let tolerance = if is_jammed {
                2 * self.script.second()
            } else {
                0
            };
            let is_together = origins
                .iter()
                .all(|(_, frame)| (frame - origins[0].1).abs() <= tolerance);
            require(is_together, || format!("merged unit {at} has {origins:?}"))?;
            let pictures = unit
                .elements
                .iter()
                .filter(|element| element.key.0[12] == 0x15)
                .filter_map(origin_of);
            for (device, frame) in pictures {
                let is_indexed = self.is(device, frame, |sent| {
                    sent.display_offset == i64::from(unit.picture.display_offset)
                });
                require(is_indexed, || {
                    format!("merged: frame {frame} of device {device} is shown out of place")
                })?;
            }
        }
        Ok(())
    }

    /// `files` are each device's, and then the merged ones.
    pub(crate) fn judge(&self, files: &[Vec<File>]) -> Verdict {
        let count = self.script.devices.len();
        for (device, own) in files[..count].iter().enumerate() {
            self.judge_device(device, own)
                .map_err(|fault| format!("device {device}: {fault}"))?;
        }
        files[count]
            .iter()
            .try_for_each(|file| self.judge_merged(file))
    }

    /// For one who looks into a failure.
    pub(crate) fn describe(&self, files: &[Vec<File>]) -> String {
        let mut lines = vec![format!(
            "{} fps, max_duration {} s",
            self.script.rate, self.script.max_duration_seconds
        )];
        for (device, (plan, own)) in self.script.devices.iter().zip(files).enumerate() {
            lines.push(format!("{device}: {plan:?}"));
            for file in own {
                let frames = self.frames_of(file);
                let listed: Vec<_> = frames
                    .iter()
                    .zip(&file.is_listed)
                    .filter(|(_, listed)| **listed)
                    .map(|(frame, _)| frame)
                    .collect();
                let (take, part, precharge) = (file.take.number, file.take.part, file.precharge());
                let (first, end) = (frames[0], frames[0] + frames.len() as i64);
                lines.push(format!(
                    "    take {take}.{part}: {first}+{precharge}..{end}, listed {:?} to {:?}",
                    listed.first(),
                    listed.last()
                ));
            }
        }
        lines.join("\n")
    }
}
