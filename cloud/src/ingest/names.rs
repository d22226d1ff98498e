//! What an upload's path says: whether it is allowed, what kind of object it is, and which track it belongs to.

pub(super) const LONGEST_PATH: usize = 512;
pub(super) const DEEPEST_PATH: usize = 8;
pub(super) const LONGEST_TRACK: usize = 96;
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
}
