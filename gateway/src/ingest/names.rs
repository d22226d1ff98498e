//! What an upload's path says: whether it is allowed, what kind of object it is, and which track it belongs to.

use quick_xml::events::Event;

const LONGEST_PATH: usize = 512;
const DEEPEST_PATH: usize = 8;
const LONGEST_TRACK: usize = 96;
const MOST_TEMPLATES: usize = 256;
/// What senders put in a name to tell a header from a segment. Longer ones come first.
const FILLER_WORDS: [&str; 8] = ["initialization", "fragment", "segment", "header", "chunk", "media", "init", "seg"];

/// The media type of each extension that is taken (DASH-IF ingest, 7.1.3), and whether such a file is made of boxes.
const TYPES: [(&str, &str, bool); 16] = [
    ("mpd", "application/dash+xml", false),
    ("m3u8", "application/vnd.apple.mpegurl", false),
    ("ts", "video/mp2t", false),
    ("vtt", "text/vtt", false),
    ("key", "application/octet-stream", false),
    ("cmfv", "video/mp4", true),
    ("cmfa", "audio/mp4", true),
    ("cmft", "application/mp4", true),
    ("cmfm", "application/mp4", true),
    ("mp4", "video/mp4", true),
    ("m4v", "video/mp4", true),
    ("m4a", "audio/mp4", true),
    ("m4s", "video/iso.segment", true),
    ("init", "video/mp4", true),
    ("header", "video/mp4", true),
    ("dash", "video/mp4", true),
];

/// A path under a publishing point, which stays inside that point's folder.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Place {
    pub path: String,
    /// The name in its `Streams()`, if it has that.
    stream: Option<String>,
}

impl Place {
    /// `None` if it might lead elsewhere, or to a file of our own, whose names start with a dot.
    pub(crate) fn parse(path: &str) -> Option<Place> {
        let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let is_plain = |part: &&str| {
            !part.starts_with('.')
                && part.len() < 200
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~=+()".contains(&byte))
        };
        let stream = parts.iter().find_map(|part| part.strip_prefix("Streams(")?.strip_suffix(')')).map(String::from);
        let is_allowed = path.len() <= LONGEST_PATH && parts.len() <= DEEPEST_PATH && parts.iter().all(is_plain);
        is_allowed.then(|| Place { path: parts.join("/"), stream })
    }

    pub(crate) fn is_stream(&self) -> bool {
        self.stream.is_some()
    }

    /// What tells one stream from all others: its name, and that of its switching set.
    pub(crate) fn stream_key(&self) -> Option<String> {
        let set = self.path.split('/').find(|part| part.starts_with("Switching(")).unwrap_or_default();
        self.stream.as_ref().map(|stream| format!("{set}{stream}"))
    }

    pub(crate) fn extension(&self) -> &str {
        self.path.rsplit_once('.').map_or("", |(_, extension)| extension)
    }

    /// Its media type, and whether it is made of boxes.
    pub(crate) fn kind(&self) -> Option<(&'static str, bool)> {
        let known = TYPES.iter().find(|(extension, ..)| *extension == self.extension());
        if self.is_stream() {
            Some(("video/mp4", true))
        } else {
            known.map(|&(_, media_type, has_boxes)| (media_type, has_boxes))
        }
    }

    /// What is left without all that tells a track's header and its segments apart.
    pub(crate) fn track(&self, is_segment: bool) -> String {
        let own = self.stream.as_ref().unwrap_or(&self.path);
        let mut stem = own.rsplit_once('.').map_or(own.as_str(), |(stem, _)| stem).to_owned();
        if !self.is_stream() {
            let (folder, mut file) = stem.rsplit_once('/').unwrap_or(("", &stem));
            let is_hash =
                |(_, last): &(&str, &str)| last.len() == 16 && last.bytes().all(|byte| byte.is_ascii_hexdigit());
            file = match is_segment {
                true => file.trim_end_matches(|own: char| own.is_ascii_digit()),
                false => file.rsplit_once('-').filter(is_hash).map_or(file, |(start, _)| start),
            };
            stem =
                format!("{folder}/{}", FILLER_WORDS.iter().fold(file.to_owned(), |file, word| file.replace(word, "")));
        }
        let words: Vec<_> = stem
            .split(|own: char| !own.is_ascii_alphanumeric() && own != '_')
            .map(|word| word.trim_matches('_'))
            .filter(|word| !word.is_empty())
            .collect();
        match words.join("-").as_str() {
            // The master playlist has this name.
            "" | "master" => "main".into(),
            name => name.chars().take(LONGEST_TRACK).collect(),
        }
    }
}

/// What an MPD says of names.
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
    fn a_header_and_its_segments_come_to_one_track() {
        for (header, segment, track) in [
            ("/Streams(video-700k.cmfv)", "Switching(v)/Streams(video-700k.cmfv)/Segment(7)", "video-700k"),
            ("init-stream0.m4s", "chunk-stream0-00012.m4s", "stream0"),
            ("audio2/init-0123456789abcdef.init", "audio2/86000000000000.m4s", "audio2"),
            ("v_3000K/v-init-0123456789abcdef.init", "v_3000K/v-12.m4s", "v_3000K-v"),
            ("init.mp4", "seg_4.m4s", "main"),
        ] {
            assert_eq!([place(header).track(false), place(segment).track(true)], [track; 2]);
        }
    }

    #[test]
    fn no_path_leaves_the_folder() {
        for path in ["../a.m4s", "a/../../b.m4s", ".journal", "a\\b.m4s", "a\0.m4s", "a/b/c/d/e/f/g/h/i.m4s", "<b>.m4s"]
        {
            assert_eq!(Place::parse(path), None, "{path}");
        }
        assert_eq!(place("//etc//a.m4s").path, "etc/a.m4s");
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
