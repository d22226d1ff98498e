//! What is sent to the ingest receiver: paths, MPDs, headers and segments, and the manifests made
//! from them. Also what the video encoder gives back.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    mxf_transcoder::fuzzing::nut(data);
    mxf_cloud::fuzzing::ingest(data);
});
