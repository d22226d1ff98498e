//! What a sender's MPD says of its segments' names.

use super::names::{DEEPEST_PATH, LONGEST_PATH, LONGEST_TRACK, Place};
use quick_xml::events::Event;

const MOST_TEMPLATES: usize = 256;

#[derive(Default, PartialEq)]
pub(crate) struct Templates {
    /// Each representation's header, and the pattern of its segments.
    tracks: Vec<(Place, String)>,
}

/// What else it says.
#[derive(Default)]
pub(crate) struct Summary {
    pub lists_segments: bool,
    pub is_static: bool,
}

/// What an element of an MPD hands down to those inside it.
#[derive(Clone, Default)]
struct Scope {
    /// Empty, or ends in a `/`.
    base: String,
    /// The templates for the header and for the segments.
    names: [String; 2],
    /// A representation's id and bandwidth.
    identity: [String; 2],
}

impl Scope {
    fn templates(&self) -> Option<(Place, String)> {
        let (Scope { base, names, .. }, [id, bandwidth]) = (self, &self.identity);
        let fill = |name| format!("{base}{name}").replace("$RepresentationID$", id).replace("$Bandwidth$", bandwidth);
        let [header, media] = names.each_ref().map(fill);
        Place::parse(&header).zip(Some(media).filter(|media| !names[1].is_empty() && media.len() <= LONGEST_PATH))
    }
}

impl Templates {
    /// `place` is where the MPD is.
    pub(crate) fn read(mpd: &[u8], place: &Place) -> Result<(Templates, Summary), String> {
        let base = place.path.rsplit_once('/').map(|(folder, _)| format!("{folder}/")).unwrap_or_default();
        let (mut reader, mut tracks, mut summary) = (quick_xml::Reader::from_reader(mpd), Vec::new(), None::<Summary>);
        reader.config_mut().expand_empty_elements = true;
        let (mut outer, mut scope, mut is_in_base) = (Vec::new(), Scope { base, ..Scope::default() }, false);
        let has_scope = |name: &str| ["Period", "AdaptationSet", "Representation"].contains(&name);
        loop {
            match reader.read_event().map_err(|error| format!("byte {}: {error}", reader.error_position()))? {
                Event::Start(tag) => {
                    let text = |name, most| {
                        let found = tag.try_get_attribute(name).ok().flatten();
                        found.filter(|own| own.value.len() <= most).map(|own| own.value.to_string()).unwrap_or_default()
                    };
                    let name = tag.local_name();
                    is_in_base = name.as_ref() == "BaseURL";
                    if has_scope(name.as_ref()) {
                        if outer.len() == DEEPEST_PATH {
                            return Err("its elements are nested too deep".into());
                        }
                        outer.push(scope.clone());
                        scope.identity = ["id", "bandwidth"].map(|name| text(name, LONGEST_TRACK));
                    }
                    match (name.as_ref(), &mut summary) {
                        ("MPD", _) => {
                            summary = Some(Summary {
                                is_static: text("type", LONGEST_TRACK) != "dynamic",
                                ..Summary::default()
                            })
                        }
                        ("SegmentTemplate", Some(summary)) => {
                            summary.lists_segments |= !text("duration", LONGEST_TRACK).is_empty();
                            let given = ["initialization", "media"].map(|name| text(name, LONGEST_PATH));
                            scope
                                .names
                                .iter_mut()
                                .zip(given)
                                .filter(|(_, given)| !given.is_empty())
                                .for_each(|(own, given)| *own = given);
                        }
                        ("S" | "SegmentList" | "SegmentBase", Some(summary)) => summary.lists_segments = true,
                        _ => {}
                    }
                }
                // An absolute one says where viewers fetch from, and not where the sender uploads to.
                Event::Text(url)
                    if is_in_base && !url.contains(':') && scope.base.len() + url.len() <= LONGEST_PATH =>
                {
                    let folders = url
                        .trim()
                        .split_inclusive('/')
                        .filter(|part| part.ends_with('/') && !["/", "./"].contains(part));
                    scope.base.extend(folders);
                }
                Event::End(tag) => {
                    is_in_base = false;
                    if tag.local_name().as_ref() == "Representation" && tracks.len() < MOST_TEMPLATES {
                        tracks.extend(scope.templates());
                    }
                    if has_scope(tag.local_name().as_ref()) {
                        scope = outer.pop().unwrap_or_default();
                    }
                }
                Event::Eof => {
                    return summary
                        .map(|summary| (Templates { tracks }, summary))
                        .ok_or("it has no MPD element".into());
                }
                _ => {}
            }
        }
    }

    /// The header of the segment at `place`.
    pub(crate) fn header_of(&self, place: &Place) -> Option<&Place> {
        // Between each pair of dollars is a number or a time.
        let fits = |pattern: &str| {
            let rest = pattern.split('$').enumerate().try_fold(place.path.as_str(), |rest, (at, piece)| match at % 2 {
                0 => rest.strip_prefix(piece),
                _ => Some(rest.trim_start_matches(|own: char| own.is_ascii_digit()))
                    .filter(|after| after.len() < rest.len()),
            });
            rest == Some("")
        };
        self.tracks.iter().find(|(_, pattern)| fits(pattern)).map(|(header, _)| header)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(path: &str) -> Place {
        Place::parse(path).unwrap()
    }

    #[test]
    fn templates_tell_whose_a_segment_is() {
        let mpd = br#"<MPD type="dynamic"><AdaptationSet><SegmentTemplate initialization="h$RepresentationID$.cmfv"
            media="m$RepresentationID$x$Number%05d$.cmfv"/><Representation id="1"/><Representation id="12"></Representation>
            </AdaptationSet></MPD>"#;
        let (templates, summary) = Templates::read(mpd, &place("a/b.mpd")).unwrap();
        assert_eq!(templates.header_of(&place("a/m12x00007.cmfv")), Some(&place("a/h12.cmfv")));
        assert_eq!(templates.header_of(&place("a/m12x.cmfv")), None);
        assert!(!summary.lists_segments && !summary.is_static);
    }

    #[test]
    fn bases_and_templates_are_inherited() {
        let mpd = br#"<MPD><BaseURL>https://cdn.example/</BaseURL><Period><BaseURL>p/</BaseURL>
            <SegmentTemplate initialization="h$RepresentationID$.mp4" media="none"/><AdaptationSet>
            <SegmentTemplate media="m$RepresentationID$$Time$.m4s"/><Representation id="a"><BaseURL>./q/</BaseURL>
            </Representation><Representation id="b"/></AdaptationSet></Period></MPD>"#;
        let (templates, _) = Templates::read(mpd, &place("b.mpd")).unwrap();
        assert_eq!(templates.header_of(&place("p/q/ma7.m4s")), Some(&place("p/q/ha.mp4")));
        assert_eq!(templates.header_of(&place("p/mb7.m4s")), Some(&place("p/hb.mp4")));
    }
}
