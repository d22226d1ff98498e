//! The messages of an SEI unit, which H.264 and HEVC lay out alike (ITU-T H.264, 7.3.2.3).

/// Each message's type and content, up to the first that is cut short.
pub(super) fn messages(mut payload: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    std::iter::from_fn(move || {
        let kind = take_number(&mut payload)?;
        let size = take_number(&mut payload)?;
        Some((kind, payload.split_off(..size)?))
    })
}

/// The sum of the bytes up to the first that is not 255.
fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let last = bytes.iter().position(|&byte| byte != u8::MAX)?;
    let digits = bytes.split_off(..=last)?;
    Some(last.saturating_mul(255).saturating_add(digits[last].into()))
}
