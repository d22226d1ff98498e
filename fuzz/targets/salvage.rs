//! What `recover` makes of an unfinished file.
#![no_main]

use mxf_klv::{FileCheck, Salvage};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    FileCheck::looks_finished(file.len() as u64, |at, into| {
        file.get(at as usize..)
            .and_then(|rest| rest.get(..into.len()))
            .map(|part| into.copy_from_slice(part))
            .is_some()
    });
    let zeros = file.iter().rev().take_while(|&&byte| byte == 0).count();
    let mut salvage = Salvage::default();
    file[..file.len() - zeros]
        .chunks(4096)
        .all(|chunk| salvage.push(chunk));
    if let Ok(salvaged) = salvage.finish(zeros as u64) {
        assert!(salvaged.length <= file.len() as u64 && salvaged.units > 0);
    }
});
