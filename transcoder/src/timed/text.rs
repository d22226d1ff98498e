//! Text from operators and from streams, made fit for WebVTT and TTML samples.

use std::ops::Range;
use std::time::Duration;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, Writer};

const MAX_CUE_CHARS: usize = 500;
const EMPTY_TTML: &str = r#"<tt xmlns="http://www.w3.org/ns/ttml" xml:lang=""/>"#;
/// A sample's document counts from the track's start, whatever the feed's did.
const TIMING_ATTRIBUTES: [&str; 7] = [
    "begin",
    "end",
    "dur",
    "timeContainer",
    "timeBase",
    "markerMode",
    "dropMode",
];

/// The events of `xml`, up to any error.
fn events(xml: &str) -> impl Iterator<Item = Event<'_>> {
    let mut reader = Reader::from_str(xml);
    std::iter::from_fn(move || {
        reader
            .read_event()
            .ok()
            .filter(|event| !matches!(event, Event::Eof))
    })
}

fn is_named(tag: &BytesStart, name: &str) -> bool {
    tag.local_name().as_ref() == name
}

pub(super) fn is_ttml(xml: &str) -> bool {
    let root = events(xml).find(|event| matches!(event, Event::Start(_) | Event::Empty(_)));
    matches!(root, Some(Event::Start(tag) | Event::Empty(tag)) if is_named(&tag, "tt"))
}

/// What a document says, without its markup.
pub(super) fn words_in(xml: &str) -> String {
    let pieces = events(xml).map(|event| match event {
        Event::Text(text) => text.to_string(),
        Event::CData(text) => text.to_string(),
        Event::GeneralRef(name) => quick_xml::escape::unescape(&format!("&{};", &*name))
            .unwrap_or_default()
            .into_owned(),
        _ => " ".into(),
    });
    let text: String = pieces.collect();
    let words: Vec<_> = text.split_whitespace().collect();
    words.join(" ")
}

/// One line in which nothing is markup.
pub(super) fn cue_text(text: &str) -> String {
    let line: String = text
        .chars()
        .take(MAX_CUE_CHARS)
        .map(|character| {
            if character.is_control() {
                ' '
            } else {
                character
            }
        })
        .collect();
    quick_xml::escape::partial_escape(line).into_owned()
}

/// `document` shown for all of `span`; an empty one if there is none, or it is not well formed.
pub(super) fn timed_document(document: Option<&str>, span: Range<Duration>) -> Vec<u8> {
    document
        .and_then(|document| retime(document, span))
        .unwrap_or(EMPTY_TTML.into())
}

fn retime(document: &str, span: Range<Duration>) -> Option<Vec<u8>> {
    let [begin, end] = [span.start, span.end]
        .map(|time| format!("{}.{:06}s", time.as_secs(), time.subsec_micros()));
    let mut writer = Writer::new(Vec::new());
    let mut depth = 0;
    let mut is_closed = false;
    for event in events(document) {
        let event = match event {
            Event::DocType(_) | Event::PI(_) => continue,
            Event::Start(tag) => {
                depth += 1;
                Event::Start(retime_tag(&tag, &begin, &end)?)
            }
            Event::End(tag) => {
                depth -= 1;
                is_closed |= depth == 0;
                Event::End(tag)
            }
            Event::Empty(tag) => Event::Empty(retime_tag(&tag, &begin, &end)?),
            other => other,
        };
        writer.write_event(event).ok()?;
    }
    if !is_closed || depth != 0 {
        return None;
    }
    Some(writer.into_inner())
}

fn retime_tag(tag: &BytesStart, begin: &str, end: &str) -> Option<BytesStart<'static>> {
    let mut retimed = tag.to_owned();
    retimed.clear_attributes();
    for attribute in tag.attributes() {
        let attribute = attribute.ok()?;
        if !TIMING_ATTRIBUTES.contains(&attribute.key.local_name().as_ref()) {
            retimed.push_attribute(attribute);
        }
    }
    // Players look for a paragraph's own times.
    if is_named(tag, "p") {
        retimed.extend_attributes([("begin", begin), ("end", end)]);
    }
    Some(retimed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comment_loses_its_markup_and_gains_none() {
        let words = words_in(
            "<?xml version='1.0'?><note by='a'><b>Boom</b>\n in &lt;shot&gt; &amp; &#233;</note>",
        );
        assert_eq!(words, "Boom in <shot> & é");
        assert_eq!(cue_text("a\n\n--> <b>"), "a  --&gt; &lt;b&gt;");
    }

    #[test]
    fn a_caption_is_timed_by_its_sample() {
        let span = || Duration::from_millis(1500)..Duration::from_secs(2);
        let timed = timed_document(
            Some("<tt><body dur='9s'><p end='1s' a='b'>x</p></body></tt>"),
            span(),
        );
        assert_eq!(
            timed,
            br#"<tt><body><p a="b" begin="1.500000s" end="2.000000s">x</p></body></tt>"#
        );
        assert_eq!(
            timed_document(Some("<tt><body>"), span()),
            EMPTY_TTML.as_bytes()
        );
    }
}
