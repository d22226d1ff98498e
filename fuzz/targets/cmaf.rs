//! What is sent to the ingest receiver: paths, MPDs, headers and segments, and the manifests made
//! from them. Also what the encoders and the sound decoder give back.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    mxf_transcoder::fuzzing::nut(data);
    mxf_transcoder::fuzzing::adts(data);
    mxf_transcoder::fuzzing::decoded_sound(data);
    mxf_cloud::fuzzing::ingest(data);
});
