//! Entry points for the fuzz targets.

use crate::config::Endpoint;
use crate::http::choose_push_directive;

/// Reads `text` as the rest of a URL. Without a scheme it would be a path, and might be opened.
pub fn url(text: &str) {
    for scheme in ["udp", "rtp", "tcp"] {
        let _ = Endpoint::parse(&format!("{scheme}://{text}"));
    }
}

/// Reads `text` as a client's offer of push directives.
pub fn push_directive(text: &str) {
    choose_push_directive([text].into_iter(), |_| true).acknowledgement("");
}
