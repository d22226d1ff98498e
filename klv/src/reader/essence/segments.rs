//! What headers, indexes and footers mean for the essence.

use std::sync::Arc;

use super::state::EssenceReader;
use crate::limits;
use crate::metadata::Header;
use crate::reader::event::{Ending, Event, EventQueue};
use crate::reader::timeline::ByteLoss;

impl EssenceReader {
    /// A header in the same format. `opens_segment` says that it is a header partition's.
    pub(in crate::reader) fn take_header(
        &mut self,
        header: Arc<Header>,
        opens_segment: bool,
        byte_loss: ByteLoss,
        events: &mut EventQueue,
    ) {
        self.close_last_package(Some(header.start()), events);
        self.is_sparse |= self.has_short_package && byte_loss == ByteLoss::None;
        self.has_short_package = false;
        let is_after_break = std::mem::take(&mut self.assembler.is_after_break);
        if opens_segment {
            self.timeline.restart(header.start());
            self.opens_segment = true;
        } else {
            self.repeat_header(&header, is_after_break, byte_loss, events);
        }
        self.is_open = true;
        self.has_break = false;
        self.is_header_stale = false;
        self.body_sid = header.body_sid().or(self.body_sid);
        self.header = header;
    }

    fn repeat_header(
        &mut self,
        header: &Arc<Header>,
        is_after_break: bool,
        byte_loss: ByteLoss,
        events: &mut EventQueue,
    ) {
        // Units that have waited since a footer belong to this header's segment.
        if self.timeline.awaits_header() {
            self.header = header.clone();
            self.opens_segment = true;
            self.is_header_stale = false;
            self.header_interval = None;
        }
        // Record-run timecode stands still until the camera rolls, and then starts from where it
        // stood.
        let flags_changed = header.flags() != self.header.flags();
        if flags_changed {
            self.timeline.trust_next_header(header.start());
        }
        let is_unchanged = header.start() == self.header.start()
            && !self.timeline.awaits_header()
            && !flags_changed;
        self.timeline
            .repeat_header(header.start(), is_after_break, byte_loss, &self.assembler);
        self.assembler.is_after_break = is_after_break && is_unchanged;
        self.take_timeline_events(events);
        self.learn_header_interval(header.start().since(self.header.start()));
    }

    /// A lost header makes the interval seem longer, so after a break it can only shrink.
    fn learn_header_interval(&mut self, interval: i64) {
        if !self.has_break {
            self.header_interval = None;
        }
        if interval > 0 {
            let shortest = self
                .header_interval
                .map_or(interval, |known| known.min(interval));
            self.header_interval = Some(shortest);
        }
    }

    /// A header partition's metadata is lost, so its units have to wait for the next header.
    pub(in crate::reader) fn await_header(&mut self, events: &mut EventQueue) {
        self.end_segment(Ending::Footer(None), ByteLoss::Possible, events);
    }

    pub(in crate::reader) fn take_index(&mut self, stream_offsets: impl Iterator<Item = u64>) {
        let room = limits::INDEX_ENTRIES.saturating_sub(self.timeline.index.len());
        self.timeline.index.extend(stream_offsets.take(room));
    }

    /// The footer has begun, so the pictures are all here, unless some wait for their places.
    pub(in crate::reader) fn flush(&mut self, events: &mut EventQueue) {
        self.timeline.flush(None, &self.assembler);
        self.take_timeline_events(events);
        // A hole in the last run may be a loss that only the footer will show.
        if !self.has_break && self.reorder.missing().is_empty() {
            self.reorder.flush();
            self.release(events);
        }
    }

    /// Ends the segment. A footer may say where the segment ends.
    pub(in crate::reader) fn end_segment(
        &mut self,
        ending: Ending,
        byte_loss: ByteLoss,
        events: &mut EventQueue,
    ) {
        let has_footer = matches!(ending, Ending::Footer(_));
        let end = match &ending {
            Ending::Footer(Some(footer)) => footer
                .duration()
                .map(|duration| footer.start().plus(duration)),
            _ => None,
        };
        if self.is_inside_unit() && !has_footer {
            self.drop_package();
        }
        self.close_last_package(None, events);
        if let Ending::Footer(Some(footer)) = &ending
            && self.timeline.awaits_header()
        {
            self.header = footer.clone();
            self.opens_segment = true;
        }
        self.timeline.end(
            end,
            self.assembler.is_after_break,
            has_footer,
            byte_loss,
            &self.assembler,
        );
        self.take_timeline_events(events);
        if has_footer && !self.has_break {
            self.reorder.flush();
        }
        self.cut(events);
        if self.has_break || (self.is_open && !has_footer) {
            self.last_yielded = None;
        }
        self.assembler.is_after_break = true;
        if self.is_open {
            self.is_open = false;
            events.push(Event::End(ending));
        }
    }
}
