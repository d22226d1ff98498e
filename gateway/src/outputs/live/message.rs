//! What goes through the queue to a live thread.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mxf_klv::Unit;
use mxf_transcoder::{Cue, LiveSettings};
use tokio::sync::oneshot;

use crate::outputs::push::PushRoute;
use crate::support::SpliceAnswer;

/// What a reload can change.
pub(crate) struct LiveSetup {
    pub settings: LiveSettings,
    /// Where the segment numbering outlasts a restart.
    pub numbering_file: Option<PathBuf>,
    pub routes: Vec<PushRoute>,
}

pub(super) enum LiveMessage {
    Unit(Arc<Unit>),
    /// A unit of another input in the group.
    Data {
        source: Arc<str>,
        unit: Arc<Unit>,
    },
    Cue(Cue),
    Reload(Box<LiveSetup>),
    Splice {
        notice: Duration,
        duration: Duration,
        reply: oneshot::Sender<SpliceAnswer>,
    },
}
