//! What can be wrong with a stream, in an operator's words.

use crate::time::Timecode;

/// Something wrong with the input. The reader carries on after each.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("at byte {offset}: {cause}")]
pub struct Fault {
    pub(crate) offset: u64,
    pub(crate) cause: Cause,
}

impl Fault {
    /// A loss that another container has shown, so many bytes into its stream.
    pub fn loss(offset: u64) -> Fault {
        Fault {
            offset,
            cause: Cause::Lost,
        }
    }

    /// A fixed word for the kind of fault, fit for a metric's label.
    pub fn kind(&self) -> &'static str {
        match self.cause {
            Cause::Lost | Cause::NoKey | Cause::NoHeader | Cause::Truncated => "loss",
            Cause::OverLimit { .. } => "limit",
            Cause::BadHeader(_) | Cause::Unsupported(_) => "header",
            Cause::TimecodeJump { .. } => "timecode",
            Cause::OrderIncomplete { .. } | Cause::BadPicture { .. } => "picture",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Cause {
    #[error("packets were lost")]
    Lost,
    #[error("no KLV key where one is due: bytes were lost or altered")]
    NoKey,
    #[error("essence came after a footer, and no header came to say what it is")]
    NoHeader,
    #[error("the stream ends inside an edit unit")]
    Truncated,
    #[error("{what} is {found}, over the limit of {limit}")]
    OverLimit {
        what: &'static str,
        found: u64,
        limit: u64,
    },
    #[error("the header metadata is unusable: {0}")]
    BadHeader(&'static str),
    #[error("this MXF cannot be streamed: {0}")]
    Unsupported(&'static str),
    #[error("timecode jumps from {expected} to {found}")]
    TimecodeJump { expected: Timecode, found: Timecode },
    #[error(
        "the stream stopped inside a run of B-pictures; stand-ins from {first} on keep the places of the missing {count}"
    )]
    OrderIncomplete { first: Timecode, count: usize },
    #[error("the picture at {timecode} {problem}")]
    BadPicture {
        timecode: Timecode,
        problem: &'static str,
    },
}

/// Refuses `found` if it is over `limit`.
pub(crate) fn check_limit(what: &'static str, found: u64, limit: u64) -> Result<(), Cause> {
    if found > limit {
        Err(Cause::OverLimit { what, found, limit })
    } else {
        Ok(())
    }
}
