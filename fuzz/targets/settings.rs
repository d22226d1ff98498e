//! Text: URLs, durations, name templates and push directives.
#![no_main]
#![allow(dead_code, unused_imports, reason = "the program's modules, of which only the parsers are wanted")]

#[path = "../../gateway/src/origin/push/directive.rs"]
mod directive;
#[path = "../../gateway/src/config/duration.rs"]
mod duration;
#[path = "../../gateway/src/net/mod.rs"]
mod net;
#[path = "../../gateway/src/sys.rs"]
mod sys;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // Without a scheme it would be a path, and might be opened.
    for scheme in ["udp", "rtp", "tcp"] {
        let _ = net::Endpoint::parse(&format!("{scheme}://{text}"));
    }
    directive::choose([text].into_iter(), |_| true).acknowledgement("");
    let _ = (duration::parse(text), mxf_recorder::Template::try_from(text.to_owned()));
});
