//! What `recover` makes of an unfinished file.
#![no_main]

use mxf_klv::{FileCheck, Salvage};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    FileCheck::looks_finished(file.len() as u64, |offset, buffer| {
        let rest = file.get(offset as usize..);
        let Some(part) = rest.and_then(|rest| rest.get(..buffer.len())) else {
            return false;
        };
        buffer.copy_from_slice(part);
        true
    });
    let zeros = file.iter().rev().take_while(|&&byte| byte == 0).count();
    let mut salvage = Salvage::default();
    for chunk in file[..file.len() - zeros].chunks(4096) {
        if !salvage.push(chunk) {
            break;
        }
    }
    if let Ok(salvaged) = salvage.finish(zeros as u64) {
        assert!(salvaged.length <= file.len() as u64 && salvaged.units > 0);
    }
});
