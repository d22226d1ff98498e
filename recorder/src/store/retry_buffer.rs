//! What a recorder keeps in memory: the last GOP, which a new file would have to start with, and
//! while the disk fails, all that has come since.

use std::collections::VecDeque;

use mxf_klv::Unit;

use crate::take::Command;

/// What holding a command costs beyond its unit.
const COMMAND_BYTES: usize = 256;

pub(super) struct RetryBuffer {
    commands: VecDeque<Command>,
    bytes: usize,
    pub max_bytes: usize,
}

fn unit_of(command: &Command) -> Option<&Unit> {
    if let Command::Write(_, unit) = command {
        Some(unit)
    } else {
        None
    }
}

fn size_of(command: &Command) -> usize {
    COMMAND_BYTES + unit_of(command).map_or(0, Unit::size)
}

fn is_key(command: &Command) -> bool {
    unit_of(command).is_some_and(|unit| unit.picture.is_key())
}

impl RetryBuffer {
    pub(super) fn new(max_bytes: usize) -> RetryBuffer {
        RetryBuffer {
            commands: VecDeque::new(),
            bytes: 0,
            max_bytes,
        }
    }

    /// When it is full, the oldest GOP goes.
    pub(super) fn push(&mut self, command: Command) {
        self.bytes += size_of(&command);
        self.commands.push_back(command);
        while self.bytes > self.max_bytes {
            let after_first = self.commands.iter().skip(1).position(is_key);
            let gop_length = after_first.map_or(self.commands.len(), |index| index + 1);
            self.drop_first(gop_length);
        }
    }

    /// Lets go of all that is not needed to decode the last unit's picture, and those after it.
    pub(super) fn keep_last_gop(&mut self) {
        let last_key_before = |end: usize| self.commands.iter().take(end).rposition(is_key);
        let Some(key) = last_key_before(self.commands.len()) else {
            return;
        };
        let leading = unit_of(&self.commands[key]).map_or(0, |unit| unit.picture.precharge());
        let after_key = (self.commands.len() - 1 - key) as i64;
        // The leading pictures of an open GOP need the GOP before.
        let keep_from = if after_key < leading {
            last_key_before(key).unwrap_or(key)
        } else {
            key
        };
        self.drop_first(keep_from);
    }

    pub(super) fn clear(&mut self) {
        self.take();
    }

    pub(super) fn take(&mut self) -> VecDeque<Command> {
        self.bytes = 0;
        std::mem::take(&mut self.commands)
    }

    fn drop_first(&mut self, count: usize) {
        for command in self.commands.drain(..count) {
            self.bytes -= size_of(&command);
        }
    }
}
