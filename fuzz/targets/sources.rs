//! Containers other than MXF, what is in them, and their conversion. The first byte chooses the
//! parser; a transport stream's own first byte chooses that.
#![no_main]

use mxf_sources::fuzzing;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((choice, rest)) = data.split_first() else {
        return;
    };
    match choice {
        0 => fuzzing::timing(rest),
        1 => fuzzing::picture(rest),
        2 => fuzzing::sound(rest),
        3 => fuzzing::anc(rest),
        4 => fuzzing::flv(rest),
        5 => fuzzing::mp4(rest),
        6 => fuzzing::st2110(rest),
        _ => fuzzing::stream(data),
    }
});
