//! Text from operators and from streams, made fit for WebVTT and TTML samples.

use std::ops::Range;
use std::time::Duration;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, Writer};

const LONGEST_CUE: usize = 500;
const EMPTY_TTML: &str = r#"<tt xmlns="http://www.w3.org/ns/ttml" xml:lang=""/>"#;
/// A sample's document counts from the track's start, whatever the feed's did.
const TIMING: [&str; 7] = [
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
    pieces
        .collect::<String>()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

/// One line in which nothing is markup.
pub(super) fn cue_text(text: &str) -> String {
    let line: String = text
        .chars()
        .take(LONGEST_CUE)
        .map(|own| if own.is_control() { ' ' } else { own })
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
    let retimed = |tag: &BytesStart| {
        let mut own = tag.to_owned();
        own.clear_attributes();
        let attributes = tag.attributes().collect::<Result<Vec<_>, _>>().ok()?;
        own.extend_attributes(
            attributes
                .into_iter()
                .filter(|own| !TIMING.contains(&own.key.local_name().as_ref())),
        );
        // Players look for a paragraph's own times.
        own.extend_attributes(
            [("begin", &*begin), ("end", &*end)]
                .into_iter()
                .filter(|_| is_named(tag, "p")),
        );
        Some(own)
    };
    let (mut written, mut depth, mut is_closed) = (Writer::new(Vec::new()), 0, false);
    for event in events(document).filter(|event| !matches!(event, Event::DocType(_) | Event::PI(_)))
    {
        depth +=
            i32::from(matches!(event, Event::Start(_))) - i32::from(matches!(event, Event::End(_)));
        is_closed |= depth == 0 && matches!(event, Event::End(_));
        let event = match event {
            Event::Start(tag) => Event::Start(retimed(&tag)?),
            Event::Empty(tag) => Event::Empty(retimed(&tag)?),
            other => other,
        };
        written.write_event(event).ok()?;
    }
    (is_closed && depth == 0).then(|| written.into_inner())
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
