//! Turns a datagram into orders (OSC 1.0).

use rosc::{OscMessage, OscPacket, OscType};

pub(super) const MAX_DATAGRAM_BYTES: usize = 4096;
const MAX_BUNDLE_DEPTH: usize = 4;
const MAX_MESSAGES: usize = 32;
const BUNDLE_TAG: &[u8] = b"#bundle\0";
const TIME_TAG_BYTES: usize = 8;
const LONGEST_QUOTE: usize = 80;

#[derive(Debug, PartialEq)]
pub(super) enum Action {
    Record,
    Stop,
    Note(String),
    /// The argument, if there was one.
    Circle(Option<bool>),
}

#[derive(Debug, PartialEq)]
pub(super) struct Order {
    /// `None` if the address names no group.
    pub group: Option<String>,
    pub action: Action,
}

/// The messages of a datagram, in order. Time tags are ignored: a key acts when it is pressed.
pub(super) fn messages(datagram: &[u8]) -> Result<Vec<OscMessage>, String> {
    if datagram.len() > MAX_DATAGRAM_BYTES {
        return Err(format!("it is over {MAX_DATAGRAM_BYTES} bytes"));
    }
    let mut found = Vec::new();
    read_packet(datagram, 0, &mut found)?;
    Ok(found)
}

/// Bundles are opened here, since rosc has no limit on their depth and passes over a broken one.
fn read_packet(packet: &[u8], depth: usize, found: &mut Vec<OscMessage>) -> Result<(), String> {
    const CUT_SHORT: &str = "a bundle is cut short";
    let Some(bundle) = packet.strip_prefix(BUNDLE_TAG) else {
        if found.len() == MAX_MESSAGES {
            return Err(format!("it has over {MAX_MESSAGES} messages"));
        }
        found.push(read_message(packet)?);
        return Ok(());
    };
    if depth == MAX_BUNDLE_DEPTH {
        return Err(format!("its bundles are over {MAX_BUNDLE_DEPTH} deep"));
    }
    let mut rest = bundle.get(TIME_TAG_BYTES..).ok_or(CUT_SHORT)?;
    while !rest.is_empty() {
        let (size, after_size) = rest.split_first_chunk().ok_or(CUT_SHORT)?;
        let size = u32::from_be_bytes(*size) as usize;
        let (element, after) = after_size.split_at_checked(size).ok_or(CUT_SHORT)?;
        read_packet(element, depth + 1, found)?;
        rest = after;
    }
    Ok(())
}

fn read_message(packet: &[u8]) -> Result<OscMessage, &'static str> {
    if !packet.starts_with(b"/") {
        return Err("it is not OSC");
    }
    match rosc::decoder::decode_udp(packet) {
        Ok((_, OscPacket::Message(message))) => Ok(message),
        _ => Err("it is not OSC, is cut short, or has an argument of an unknown type"),
    }
}

/// The start of a sender's text, safe to log.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(LONGEST_QUOTE).collect::<String>())
}

/// `None` for the release of a key.
pub(super) fn order(message: &OscMessage) -> Result<Option<Order>, &'static str> {
    const UNKNOWN: &str = "there is no such address; there are /mxfgw/record, /mxfgw/stop, \
                           /mxfgw/note and /mxfgw/circle, and /mxfgw/GROUP/record and so on";
    let path = message.addr.trim().strip_prefix("/mxfgw/").ok_or(UNKNOWN)?;
    let path = path.trim_end_matches('/');
    let (group, verb) = match path.split_once('/') {
        Some((group, verb)) => (Some(group.to_owned()), verb),
        None => (None, path),
    };
    let action = match (verb, &message.args[..]) {
        ("record" | "stop", arguments) if key_state(arguments)? == Some(false) => return Ok(None),
        ("record", _) => Action::Record,
        ("stop", _) => Action::Stop,
        ("circle", arguments) => Action::Circle(key_state(arguments)?),
        ("note", [.., last]) if number(last) == Some(0.0) => return Ok(None),
        ("note", arguments) => Action::Note(note_text(arguments)?),
        _ => return Err(UNKNOWN),
    };
    Ok(Some(Order { group, action }))
}

fn number(argument: &OscType) -> Option<f64> {
    match *argument {
        OscType::Int(number) => Some(number.into()),
        OscType::Long(number) => Some(number as f64),
        OscType::Float(number) => Some(number.into()),
        OscType::Double(number) => Some(number),
        OscType::Bool(is_on) => Some(is_on.into()),
        _ => None,
    }
}

/// Whether the key is down, if the message says.
fn key_state(arguments: &[OscType]) -> Result<Option<bool>, &'static str> {
    let state = match arguments {
        [] | [OscType::Nil | OscType::Inf] => return Ok(None),
        [OscType::String(text)] if text.trim().is_empty() => return Ok(None),
        [OscType::String(text)] => text.trim().parse().ok(),
        [argument] => number(argument),
        _ => None,
    };
    match state {
        Some(state) if state.is_finite() => Ok(Some(state != 0.0)),
        _ => Err("it takes no argument, or 0 or 1"),
    }
}

/// The strings, which the key's state may follow.
fn note_text(arguments: &[OscType]) -> Result<String, &'static str> {
    const NEEDS_TEXT: &str = "it takes the note's text, as a string";
    let strings = match arguments {
        [strings @ .., last] if number(last) == Some(1.0) => strings,
        _ => arguments,
    };
    let mut words = Vec::new();
    for argument in strings {
        let OscType::String(word) = argument else {
            return Err(NEEDS_TEXT);
        };
        words.push(word.as_str());
    }
    if words.is_empty() {
        return Err(NEEDS_TEXT);
    }
    Ok(words.join(" "))
}

/// Reads `bytes` as a datagram.
pub(crate) fn fuzz(bytes: &[u8]) {
    for message in messages(bytes).unwrap_or_default() {
        let _ = order(&message);
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use xxhash_rust::xxh3::xxh3_64;

    use super::*;

    /// The datagram that liblo makes.
    fn oscsend(words: &str) -> Vec<u8> {
        let mut command = Command::new("oscsend");
        let made = command.arg("-").args(words.split(' ')).output().unwrap();
        assert!(!made.stdout.is_empty(), "{words}: {made:?}");
        made.stdout
    }

    fn bundle(elements: &[Vec<u8>]) -> Vec<u8> {
        let mut bundle = [BUNDLE_TAG, &1u64.to_be_bytes()].concat();
        for element in elements {
            bundle.extend((element.len() as u32).to_be_bytes());
            bundle.extend(element);
        }
        bundle
    }

    fn action(words: &str) -> Result<Option<Action>, &'static str> {
        let order = order(&messages(&oscsend(words)).unwrap()[0])?;
        Ok(order.map(|order| order.action))
    }

    #[test]
    fn a_press_acts_and_a_release_does_not() {
        for press in ["", " i 1", " f 1", " h 127", " d 0.5", " T", " s 1", " I"] {
            let words = format!("/mxfgw/record{press}");
            assert_eq!(action(&words), Ok(Some(Action::Record)), "{words}");
        }
        for release in ["i 0", "f 0", "h 0", "d 0", "F"] {
            for verb in ["record", "stop", "b/stop", "note"] {
                assert_eq!(action(&format!("/mxfgw/{verb} {release}")), Ok(None));
            }
        }
        let note = || Ok(Some(Action::Note("Boom in".into())));
        assert_eq!(action("/mxfgw/note ss Boom in"), note());
        assert_eq!(action("/mxfgw/note ssf Boom in 1"), note());
        assert_eq!(action("/mxfgw/note ssf Boom in 0"), Ok(None));
        let uncircle = Action::Circle(Some(false));
        assert_eq!(action("/mxfgw/circle i 0"), Ok(Some(uncircle)));
        for wrong in [
            "/record",
            "/mxfgw/a/b/stop",
            "/mxfgw/*",
            "/mxfgw/stop s off",
            "/mxfgw/stop f nan",
            "/mxfgw/note i 1",
            "/mxfgw/note si Take 3",
        ] {
            assert!(action(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn bundles_are_opened_within_limits() {
        let stop = oscsend("/mxfgw/stop");
        let nested = bundle(&[stop.clone(), bundle(&[oscsend("/mxfgw/b/circle")])]);
        let found = messages(&nested).unwrap();
        let addresses: Vec<_> = found.iter().map(|message| &message.addr).collect();
        assert_eq!(addresses, ["/mxfgw/stop", "/mxfgw/b/circle"]);
        assert!(messages(&nested[..nested.len() - 4]).is_err());

        let deep = |depth| (0..depth).fold(stop.clone(), |inner, _| bundle(&[inner]));
        assert!(messages(&deep(4)).is_ok());
        assert!(messages(&deep(5)).unwrap_err().contains("deep"));
        assert!(messages(&bundle(&vec![stop.clone(); 32])).is_ok());
        assert!(messages(&bundle(&vec![stop; 33])).is_err());
    }

    #[test]
    fn damage_causes_no_panic() {
        let inner = bundle(&[oscsend("/mxfgw/a/circle ihfdcTN 1 2 3 4 a")]);
        let whole = bundle(&[oscsend("/mxfgw/note sf Good 1"), inner]);
        for seed in 0..20_000u32 {
            let mut damaged = whole.clone();
            for change in xxh3_64(&seed.to_be_bytes()).to_be_bytes().chunks(2) {
                if let Some(byte) = damaged.get_mut(usize::from(change[0])) {
                    *byte = change[1];
                }
            }
            fuzz(&damaged);
            fuzz(&damaged[..seed as usize % whole.len()]);
        }
    }
}
