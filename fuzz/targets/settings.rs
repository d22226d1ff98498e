//! Text: URLs, durations, name templates and push directives.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    mxfgw::fuzzing::url(text);
    mxfgw::fuzzing::push_directive(text);
    let _ = mxf_transcoder::duration::parse(text);
    let _ = mxf_recorder::Template::try_from(text.to_owned());
});
