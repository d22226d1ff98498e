//! What a packager gives out.

use crate::numbering::Numbering;
use crate::segment::Segment;

/// What a [`Packager`](crate::Packager) has made, or has to say.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// A finished segment, or the next chunk of one that will also be given whole. Its track's
    /// header must be sent before it.
    Segment(Segment),
    /// How the stream is being packaged.
    Note(String),
    /// Why the output is less than an operator might expect.
    Warning(String),
    /// An encoder died or hung, and is being restarted.
    EncoderFailed(String),
    /// How the segments that follow are numbered. After a restart,
    /// [`Packager::take_over`](crate::Packager::take_over) goes on from it.
    Numbering(Numbering),
}

/// Outputs that wait to be taken.
#[derive(Default)]
pub(crate) struct OutputQueue {
    pub items: Vec<Output>,
    /// The warnings given since the format or the settings last changed.
    warnings_given: Vec<String>,
}

impl OutputQueue {
    pub(crate) fn push(&mut self, output: Output) {
        self.items.push(output);
    }

    pub(crate) fn warn_once(&mut self, warning: &str) {
        if !self.warnings_given.iter().any(|given| given == warning) {
            self.warnings_given.push(warning.into());
            self.push(Output::Warning(warning.into()));
        }
    }

    pub(crate) fn forget_warnings(&mut self) {
        self.warnings_given.clear();
    }
}
