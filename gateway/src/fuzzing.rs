//! Entry points for the fuzz targets.

use crate::config::{Endpoint, without_secrets};
use crate::http::{choose_push_directive, fuzz_osc};

/// Reads `text` as the rest of a URL. Without a scheme it would be a path, and might be opened.
pub fn url(text: &str) {
    for scheme in ["udp", "rtp", "tcp", "srt", "rtsp", "rtmp", "other"] {
        let url = format!("{scheme}://{text}");
        let _ = Endpoint::parse(&url);
        without_secrets(&url);
    }
    without_secrets(text);
}

/// Reads `bytes` as an OSC datagram.
pub fn osc(bytes: &[u8]) {
    fuzz_osc(bytes);
}

/// Reads `text` as a client's offer of push directives.
pub fn push_directive(text: &str) {
    choose_push_directive([text].into_iter(), |_| true).acknowledgement("");
}

/// Reads `bytes` as an RTSP server's SDP and RTP payloads.
pub fn rtsp(bytes: &[u8]) {
    crate::inputs::fuzz_rtsp(bytes);
}

/// Reads `bytes` as an SRT datagram.
pub fn srt(bytes: &[u8]) {
    crate::support::srt::fuzz(bytes);
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64;

    #[test]
    fn no_url_causes_a_panic() {
        let pieces: Vec<_> =
            "srt|:|//|/|?|&|=|@|[|]|\\|'|”|%|%e9|é|İ| |+rtp://|a|1|passphrase|mode"
                .split('|')
                .collect();
        for seed in 0..3000u32 {
            let choices = xxh3_64(&seed.to_be_bytes()).to_be_bytes();
            let text = choices.map(|choice| pieces[usize::from(choice) % pieces.len()]);
            super::url(&text.concat());
        }
    }
}
