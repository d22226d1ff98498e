//! How the API and other parts steer a group's recording and an input's live output.

use std::sync::Arc;
use std::time::Duration;

use mxf_klv::Unit;
use mxf_transcoder::{Cue, Splice};
use tokio::sync::oneshot;

pub(crate) trait GroupControl: Send + Sync {
    /// The number of the take that is rolling.
    fn take(&self) -> Option<u32>;

    /// The operator's record switch; `None` if it would do nothing.
    fn switch(&self) -> Option<bool>;

    /// The error says why it would do nothing.
    fn set_switch(&self, is_on: bool) -> Result<(), &'static str>;

    /// Puts `cue` into the live output of each of the group's cameras.
    fn cue(&self, cue: &Cue);
}

/// The break that has been announced, or why there cannot be one.
pub(crate) type SpliceAnswer = Result<Splice, &'static str>;

/// No call waits, and none keeps the output running.
pub(crate) trait LiveControl: Send + Sync {
    fn cue(&self, cue: Cue);

    /// Takes a unit of the group's data feed `source`, whose values go out with the picture.
    fn share_data(&self, source: Arc<str>, unit: Arc<Unit>);

    /// Asks for an SCTE-35 break.
    fn splice(&self, notice: Duration, duration: Duration) -> oneshot::Receiver<SpliceAnswer>;
}
