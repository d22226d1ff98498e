//! Chooses a take's clip name from those that its camera shows.

use std::sync::Arc;

use mxf_klv::Rate;

/// ARRI and Sony show the new name up to about a second after they begin to record. Later in the
/// take, a camera may show its next clip's name.
const SETTLING_SECONDS: u32 = 2;

pub(super) struct TakeName {
    settling_frames: u32,
    /// How far into a take the last frame was; zero between takes.
    frames: u32,
    current: Option<Arc<str>>,
    former: Option<Arc<str>>,
}

impl TakeName {
    pub(super) fn new(rate: Rate) -> TakeName {
        TakeName {
            settling_frames: SETTLING_SECONDS * rate.rounded(),
            frames: 0,
            current: None,
            former: None,
        }
    }

    /// The name for the next frame, for which the camera has `shown` this one.
    pub(super) fn next(&mut self, shown: Option<Arc<str>>, is_in_take: bool) -> Option<Arc<str>> {
        if !is_in_take {
            self.frames = 0;
            self.former = self.current.take().or(self.former.take());
            return shown;
        }
        self.frames = self.frames.saturating_add(1);
        let takes_it = if self.frames <= self.settling_frames {
            shown != self.former
        } else {
            self.current.is_none()
        };
        if takes_it {
            self.current = shown;
        }
        self.current.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_take_has_neither_the_last_clip_s_name_nor_the_next_s() {
        let mut name = TakeName::new(Rate::new(25, 1).unwrap());
        let mut after = |frames, shown: &str, is_in_take| {
            let names = (0..frames).map(|_| name.next(Some(shown.into()), is_in_take));
            names
                .fold(None, |_, name| name)
                .map(|name| name.to_string())
        };
        assert_eq!(after(100, "C001", true).as_deref(), Some("C001"));
        after(10, "C001", false);
        assert_eq!(after(20, "C001", true), None);
        assert_eq!(after(100, "C002", true).as_deref(), Some("C002"));
        assert_eq!(after(5, "C003", true).as_deref(), Some("C002"));
    }
}
