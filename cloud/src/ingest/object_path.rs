//! What an upload's path says: whether it is allowed, what kind of object it is, and which track it
//! belongs to.

pub(super) const LONGEST_PATH: usize = 512;
pub(super) const DEEPEST_PATH: usize = 8;
const LONGEST_PART: usize = 199;
pub(super) const LONGEST_TRACK: usize = 96;
/// What senders put in a name to tell a header from a segment. Longer ones come first.
const ROLE_WORDS: [&str; 8] = [
    "initialization",
    "fragment",
    "segment",
    "header",
    "chunk",
    "media",
    "init",
    "seg",
];

#[derive(Clone, Copy)]
pub(super) struct ObjectKind {
    pub media_type: &'static str,
    /// Whether it is made of MP4 boxes.
    pub has_boxes: bool,
}

impl ObjectKind {
    /// Returns `None` for an extension that is not accepted (DASH-IF ingest, 7.1.3).
    fn for_extension(extension: &str) -> Option<ObjectKind> {
        let kind = match extension {
            "mpd" => ObjectKind::plain("application/dash+xml"),
            "m3u8" => ObjectKind::plain("application/vnd.apple.mpegurl"),
            "ts" => ObjectKind::plain("video/mp2t"),
            "vtt" => ObjectKind::plain("text/vtt"),
            "key" => ObjectKind::plain("application/octet-stream"),
            "cmfv" | "mp4" | "m4v" | "init" | "header" | "dash" => ObjectKind::boxes("video/mp4"),
            "cmfa" | "m4a" => ObjectKind::boxes("audio/mp4"),
            "cmft" | "cmfm" => ObjectKind::boxes("application/mp4"),
            "m4s" => ObjectKind::boxes("video/iso.segment"),
            _ => return None,
        };
        Some(kind)
    }

    fn plain(media_type: &'static str) -> ObjectKind {
        ObjectKind {
            media_type,
            has_boxes: false,
        }
    }

    fn boxes(media_type: &'static str) -> ObjectKind {
        ObjectKind {
            media_type,
            has_boxes: true,
        }
    }
}

/// A path under a publishing point, which stays inside that point's folder.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct ObjectPath {
    pub path: String,
    /// The name in its `Streams()`, if it has that.
    stream: Option<String>,
}

impl ObjectPath {
    /// Returns `None` if `path` might lead out of the folder, or to one of the receiver's own
    /// files, whose names start with a dot.
    pub(super) fn parse(path: &str) -> Option<ObjectPath> {
        let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let is_too_long = path.len() > LONGEST_PATH || parts.len() > DEEPEST_PATH;
        if is_too_long || !parts.iter().all(|part| is_plain(part)) {
            return None;
        }
        let stream = parts
            .iter()
            .find_map(|part| part.strip_prefix("Streams(")?.strip_suffix(')'));
        Some(ObjectPath {
            path: parts.join("/"),
            stream: stream.map(String::from),
        })
    }

    pub(super) fn is_stream(&self) -> bool {
        self.stream.is_some()
    }

    /// What tells one stream from all others: its name, and that of its switching set.
    pub(super) fn stream_key(&self) -> Option<String> {
        let stream = self.stream.as_ref()?;
        let switching_set = self
            .path
            .split('/')
            .find(|part| part.starts_with("Switching("));
        Some(format!("{}{stream}", switching_set.unwrap_or_default()))
    }

    pub(super) fn extension(&self) -> &str {
        self.path
            .rsplit_once('.')
            .map_or("", |(_, extension)| extension)
    }

    pub(super) fn kind(&self) -> Option<ObjectKind> {
        if self.is_stream() {
            Some(ObjectKind::boxes("video/mp4"))
        } else {
            ObjectKind::for_extension(self.extension())
        }
    }

    /// The name of the track that this would be the header of.
    pub(super) fn track_name_as_header(&self) -> String {
        self.track_name(without_hash)
    }

    /// The name of the track that this would be a segment of.
    pub(super) fn track_name_as_segment(&self) -> String {
        self.track_name(without_number)
    }

    /// What is left of the path without all that tells a track's header and its segments apart.
    fn track_name(&self, trim_file_name: fn(&str) -> &str) -> String {
        if let Some(stream) = &self.stream {
            return to_track_name(without_extension(stream));
        }
        let stem = without_extension(&self.path);
        let (folder, file_name) = stem.rsplit_once('/').unwrap_or(("", stem));
        let mut file_name = trim_file_name(file_name).to_owned();
        for word in ROLE_WORDS {
            file_name = file_name.replace(word, "");
        }
        to_track_name(&format!("{folder}/{file_name}"))
    }
}

fn is_plain(part: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~=+()".contains(&byte);
    !part.starts_with('.') && part.len() <= LONGEST_PART && part.bytes().all(is_allowed)
}

fn without_extension(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(stem, _)| stem)
}

fn without_number(name: &str) -> &str {
    name.trim_end_matches(|character: char| character.is_ascii_digit())
}

fn without_hash(name: &str) -> &str {
    let is_hash =
        |text: &str| text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    match name.rsplit_once('-') {
        Some((start, last_word)) if is_hash(last_word) => start,
        _ => name,
    }
}

/// Joins the words of `text` with hyphens.
fn to_track_name(text: &str) -> String {
    let words: Vec<_> = text
        .split(|character: char| !character.is_ascii_alphanumeric() && character != '_')
        .map(|word| word.trim_matches('_'))
        .filter(|word| !word.is_empty())
        .collect();
    match words.join("-").as_str() {
        // A track must not have the master playlist's name.
        "" | "master" => "main".into(),
        name => name.chars().take(LONGEST_TRACK).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(path: &str) -> ObjectPath {
        ObjectPath::parse(path).unwrap()
    }

    #[test]
    fn a_header_and_its_segments_come_to_one_track() {
        for (header, segment, track) in [
            (
                "/Streams(video-700k.cmfv)",
                "Switching(v)/Streams(video-700k.cmfv)/Segment(7)",
                "video-700k",
            ),
            ("init-stream0.m4s", "chunk-stream0-00012.m4s", "stream0"),
            (
                "audio2/init-0123456789abcdef.init",
                "audio2/86000000000000.m4s",
                "audio2",
            ),
            (
                "v_3000K/v-init-0123456789abcdef.init",
                "v_3000K/v-12.m4s",
                "v_3000K-v",
            ),
            ("init.mp4", "seg_4.m4s", "main"),
        ] {
            assert_eq!(
                [
                    object(header).track_name_as_header(),
                    object(segment).track_name_as_segment()
                ],
                [track; 2]
            );
        }
    }

    #[test]
    fn no_path_leaves_the_folder() {
        for path in [
            "../a.m4s",
            "a/../../b.m4s",
            ".journal",
            "a\\b.m4s",
            "a\0.m4s",
            "a/b/c/d/e/f/g/h/i.m4s",
            "<b>.m4s",
        ] {
            assert_eq!(ObjectPath::parse(path), None, "{path}");
        }
        assert_eq!(object("//etc//a.m4s").path, "etc/a.m4s");
    }
}
