//! Where the profiles differ: names, methods, and what an answer means.

use axum::http::{self, StatusCode};
use mxf_transcoder::Scheme;

use crate::client::RequestError;
use crate::settings::{BacklogOrder, HttpMethod, Profile, PushSettings};

/// What to do about a failure.
#[derive(Debug, PartialEq)]
pub(super) enum FailureAction {
    Retry,
    /// Retry only rarely. The credentials or the path are wrong, which only the operator can mend.
    BackOff,
    /// Give up this object, which will never be accepted.
    Skip,
}

pub(super) fn is_about_the_object(status: StatusCode) -> bool {
    matches!(status.as_u16(), 400 | 409 | 413 | 415 | 422)
}

impl PushSettings {
    /// How objects are named, or `None` if they go to `Streams()` without manifests.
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

    /// For how many segment durations a failing upload keeps its turn (DASH-IF ingest, 5.3 and
    /// 7.1.4).
    pub(super) fn allowed_lag_while_failing(&self) -> u32 {
        if matches!(self.profile, Profile::DashHls | Profile::Akamai) {
            1
        } else {
            3
        }
    }

    /// `failures` counts those in a row. `refusals` counts how often this object has been refused
    /// after its header was accepted.
    pub(super) fn action_after(
        &self,
        failure: &RequestError,
        failures: u32,
        refusals: u32,
    ) -> FailureAction {
        let RequestError::Refused(status) = *failure else {
            return FailureAction::Retry;
        };
        match status {
            // A refused header must not cost the segments that wait behind it.
            StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN if self.profile == Profile::Akamai => {
                if refusals > 0 {
                    FailureAction::Skip
                } else {
                    FailureAction::BackOff
                }
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS
                if failures > self.retries =>
            {
                FailureAction::BackOff
            }
            _ if is_about_the_object(status) && refusals > self.retries => FailureAction::Skip,
            _ => FailureAction::Retry,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_fault_in_the_object_loses_it_except_at_akamai() {
        let actions = |profile, tries| {
            let settings = PushSettings {
                profile,
                ..PushSettings::default()
            };
            let refused = |code| RequestError::Refused(StatusCode::from_u16(code).unwrap());
            [400, 403, 404, 409, 412, 503]
                .map(|code| settings.action_after(&refused(code), tries, tries))
        };
        use FailureAction::{BackOff, Retry, Skip};
        assert_eq!(actions(Profile::Cmaf, 2), [const { Retry }; 6]);
        assert_eq!(
            actions(Profile::Cmaf, 3),
            [Skip, BackOff, Retry, Skip, Retry, Retry]
        );
        assert_eq!(
            actions(Profile::Akamai, 1),
            [Skip, Skip, Retry, Retry, Retry, Retry]
        );
        assert_eq!(
            actions(Profile::Akamai, 0),
            [BackOff, BackOff, Retry, Retry, Retry, Retry]
        );
    }
}
