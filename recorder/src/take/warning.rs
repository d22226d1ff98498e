//! What the operator is told about an input.

/// A stream gets one warning of each kind for as long as the cause lasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WarningKind {
    GenericStreamsFull,
    SecondPrimary,
    RateMismatch,
    DropFrameMismatch,
    TimecodeMismatch,
    OrphanedTake,
    OwnTake,
}

pub(super) struct InputWarning {
    pub kind: WarningKind,
    /// The rest of a sentence that starts with the input's name.
    pub text: String,
}

impl InputWarning {
    pub(super) fn new(kind: WarningKind, text: String) -> InputWarning {
        InputWarning { kind, text }
    }
}
