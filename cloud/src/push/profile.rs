//! Where the profiles differ: names, methods, and what an answer means.

use axum::http::{self, StatusCode};
use mxf_transcoder::Scheme;

use crate::client::Failure;
use crate::settings::{BacklogOrder, HttpMethod, Profile, PushSettings};

/// What to do about a failure.
#[derive(Debug, PartialEq)]
pub(super) enum Remedy {
    Retry,
    /// The credentials or the path are wrong. Only the operator can mend that, so tries become rare.
    Rest,
    /// This object will never be taken.
    Skip,
}

pub(super) fn is_about_the_object(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 409 | 413 | 415 | 422)
}

impl PushSettings {
    /// How objects are named, if they go with manifests and not to `Streams()`.
    pub(super) fn scheme(&self) -> Option<Scheme> {
        match self.profile {
            Profile::Cmaf | Profile::CmafLegacy => None,
            Profile::CmafMpd => Some(Scheme::Templates),
            Profile::DashHls => Some(Scheme::Objects),
            Profile::Akamai => Some(Scheme::Akamai),
        }
    }

    pub(super) fn http_method(&self) -> http::Method {
        match self.method {
            HttpMethod::Put => http::Method::PUT,
            HttpMethod::Auto if self.scheme().is_some() => http::Method::PUT,
            HttpMethod::Auto | HttpMethod::Post => http::Method::POST,
        }
    }

    pub(super) fn order(&self) -> BacklogOrder {
        match (self.backlog, self.profile) {
            (BacklogOrder::Auto, Profile::CmafLegacy) => BacklogOrder::InOrder,
            (BacklogOrder::Auto, _) => BacklogOrder::LiveFirst,
            (chosen, _) => chosen,
        }
    }

    /// For how many segment durations a failing upload keeps its turn (DASH-IF ingest, 5.3 and 7.1.4).
    pub(super) fn persistence(&self) -> u32 {
        if matches!(self.profile, Profile::DashHls | Profile::Akamai) {
            1
        } else {
            3
        }
    }

    /// `failures` have come in a row. The object itself has been refused `refusals` times, after its header was taken.
    pub(super) fn remedy(&self, failure: &Failure, failures: u32, refusals: u32) -> Remedy {
        let Failure::Refused(status) = *failure else {
            return Remedy::Retry;
        };
        match status {
            // A refused header must not cost the segments that wait behind it.
            StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN if self.profile == Profile::Akamai => {
                if refusals > 0 {
                    Remedy::Skip
                } else {
                    Remedy::Rest
                }
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS
                if failures > self.retries =>
            {
                Remedy::Rest
            }
            _ if is_about_the_object(status) && refusals > self.retries => Remedy::Skip,
            _ => Remedy::Retry,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_in_the_object_loses_it_except_at_akamai() {
        let remedies = |profile, tries| {
            let settings = PushSettings {
                profile,
                ..PushSettings::default()
            };
            let refused = |code| Failure::Refused(StatusCode::from_u16(code).unwrap());
            [400, 403, 404, 409, 412, 503].map(|code| settings.remedy(&refused(code), tries, tries))
        };
        use Remedy::{Rest, Retry, Skip};
        assert_eq!(remedies(Profile::Cmaf, 2), [const { Retry }; 6]);
        assert_eq!(
            remedies(Profile::Cmaf, 3),
            [Skip, Rest, Retry, Skip, Retry, Retry]
        );
        assert_eq!(
            remedies(Profile::Akamai, 1),
            [Skip, Skip, Retry, Retry, Retry, Retry]
        );
        assert_eq!(
            remedies(Profile::Akamai, 0),
            [Rest, Rest, Retry, Retry, Retry, Retry]
        );
    }
}
