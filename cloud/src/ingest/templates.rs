//! What a sender's MPD says of its segments' names.

use quick_xml::events::{BytesStart, Event};

use super::object_path::{DEEPEST_PATH, LONGEST_PATH, LONGEST_TRACK, ObjectPath};

const MOST_TEMPLATES: usize = 256;
/// The elements whose templates and base URLs hold only inside them.
const SCOPE_ELEMENTS: [&str; 3] = ["Period", "AdaptationSet", "Representation"];

#[derive(Default, PartialEq)]
pub(super) struct SegmentTemplates {
    representations: Vec<RepresentationPaths>,
}

#[derive(PartialEq)]
struct RepresentationPaths {
    header: ObjectPath,
    /// The path of its segments, with a number or a time between each pair of dollar signs.
    segment_pattern: String,
}

/// What else an MPD says.
pub(super) struct MpdSummary {
    pub lists_segments: bool,
    pub is_static: bool,
}

impl SegmentTemplates {
    /// `object` is where the MPD was sent.
    pub(super) fn read(
        mpd: &[u8],
        object: &ObjectPath,
    ) -> Result<(SegmentTemplates, MpdSummary), String> {
        let mut parser = MpdParser::default();
        if let Some((folder, _)) = object.path.rsplit_once('/') {
            parser.scope.base = format!("{folder}/");
        }
        let mut reader = quick_xml::Reader::from_reader(mpd);
        reader.config_mut().expand_empty_elements = true;
        loop {
            match reader.read_event() {
                Ok(Event::Start(tag)) => parser.start_element(&tag)?,
                Ok(Event::Text(url)) if parser.is_in_base_url => parser.scope.add_base_url(&url),
                Ok(Event::End(tag)) => parser.end_element(tag.local_name().as_ref()),
                Ok(Event::Eof) => break,
                Ok(_) => {}
                Err(error) => return Err(format!("byte {}: {error}", reader.error_position())),
            }
        }
        let summary = parser.summary.ok_or("it has no MPD element")?;
        Ok((parser.templates, summary))
    }

    /// The header of the segment at `object`.
    pub(super) fn header_of(&self, object: &ObjectPath) -> Option<&ObjectPath> {
        let mut representations = self.representations.iter();
        let found = representations.find(|paths| fits(&object.path, &paths.segment_pattern))?;
        Some(&found.header)
    }
}

fn fits(path: &str, pattern: &str) -> bool {
    let mut rest = path;
    for (index, piece) in pattern.split('$').enumerate() {
        let is_literal = index % 2 == 0;
        let after_piece = if is_literal {
            rest.strip_prefix(piece)
        } else {
            strip_number(rest)
        };
        let Some(after_piece) = after_piece else {
            return false;
        };
        rest = after_piece;
    }
    rest.is_empty()
}

/// Returns `None` if `text` does not start with a digit.
fn strip_number(text: &str) -> Option<&str> {
    let rest = text.trim_start_matches(|character: char| character.is_ascii_digit());
    if rest.len() < text.len() {
        Some(rest)
    } else {
        None
    }
}

#[derive(Default)]
struct MpdParser {
    templates: SegmentTemplates,
    /// `None` until the `MPD` element starts.
    summary: Option<MpdSummary>,
    scope: MpdScope,
    outer_scopes: Vec<MpdScope>,
    is_in_base_url: bool,
}

impl MpdParser {
    fn start_element(&mut self, tag: &BytesStart<'_>) -> Result<(), String> {
        let name = tag.local_name();
        let name: &str = name.as_ref();
        self.is_in_base_url = name == "BaseURL";
        if SCOPE_ELEMENTS.contains(&name) {
            if self.outer_scopes.len() == DEEPEST_PATH {
                return Err("its elements are nested too deep".into());
            }
            self.outer_scopes.push(self.scope.clone());
            self.scope.id = attribute(tag, "id", LONGEST_TRACK);
            self.scope.bandwidth = attribute(tag, "bandwidth", LONGEST_TRACK);
        }
        match (name, &mut self.summary) {
            ("MPD", _) => {
                self.summary = Some(MpdSummary {
                    lists_segments: false,
                    is_static: attribute(tag, "type", LONGEST_TRACK) != "dynamic",
                });
            }
            ("SegmentTemplate", Some(summary)) => {
                summary.lists_segments |= !attribute(tag, "duration", LONGEST_TRACK).is_empty();
                self.scope.take_templates(tag);
            }
            ("S" | "SegmentList" | "SegmentBase", Some(summary)) => summary.lists_segments = true,
            _ => {}
        }
        Ok(())
    }

    fn end_element(&mut self, name: &str) {
        self.is_in_base_url = false;
        let representations = &mut self.templates.representations;
        if name == "Representation"
            && representations.len() < MOST_TEMPLATES
            && let Some(paths) = self.scope.paths()
        {
            representations.push(paths);
        }
        if SCOPE_ELEMENTS.contains(&name) {
            self.scope = self.outer_scopes.pop().unwrap_or_default();
        }
    }
}

/// An attribute's value, or an empty string if it is missing, malformed or too long.
fn attribute(tag: &BytesStart<'_>, name: &str, longest: usize) -> String {
    match tag.try_get_attribute(name) {
        Ok(Some(found)) if found.value.len() <= longest => found.value.to_string(),
        _ => String::new(),
    }
}

/// What an element of an MPD hands down to those inside it.
#[derive(Clone, Default)]
struct MpdScope {
    /// It is empty, or ends in a `/`.
    base: String,
    header_template: String,
    segment_template: String,
    id: String,
    bandwidth: String,
}

impl MpdScope {
    fn take_templates(&mut self, segment_template: &BytesStart<'_>) {
        let initialization = attribute(segment_template, "initialization", LONGEST_PATH);
        if !initialization.is_empty() {
            self.header_template = initialization;
        }
        let media = attribute(segment_template, "media", LONGEST_PATH);
        if !media.is_empty() {
            self.segment_template = media;
        }
    }

    fn add_base_url(&mut self, url: &str) {
        // An absolute URL says where viewers fetch from, and not where the sender uploads to.
        let is_absolute = url.contains(':');
        if is_absolute || self.base.len() + url.len() > LONGEST_PATH {
            return;
        }
        let parts = url.trim().split_inclusive('/');
        let folders = parts.filter(|part| part.ends_with('/') && !["/", "./"].contains(part));
        self.base.extend(folders);
    }

    fn paths(&self) -> Option<RepresentationPaths> {
        let header = ObjectPath::parse(&self.fill(&self.header_template))?;
        let segment_pattern = self.fill(&self.segment_template);
        if self.segment_template.is_empty() || segment_pattern.len() > LONGEST_PATH {
            return None;
        }
        Some(RepresentationPaths {
            header,
            segment_pattern,
        })
    }

    fn fill(&self, template: &str) -> String {
        format!("{}{template}", self.base)
            .replace("$RepresentationID$", &self.id)
            .replace("$Bandwidth$", &self.bandwidth)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(path: &str) -> ObjectPath {
        ObjectPath::parse(path).unwrap()
    }

    #[test]
    fn templates_tell_whose_a_segment_is() {
        let mpd = br#"<MPD type="dynamic"><AdaptationSet><SegmentTemplate initialization="h$RepresentationID$.cmfv"
            media="m$RepresentationID$x$Number%05d$.cmfv"/><Representation id="1"/><Representation id="12"></Representation>
            </AdaptationSet></MPD>"#;
        let (templates, summary) = SegmentTemplates::read(mpd, &object("a/b.mpd")).unwrap();
        assert_eq!(
            templates.header_of(&object("a/m12x00007.cmfv")),
            Some(&object("a/h12.cmfv"))
        );
        assert_eq!(templates.header_of(&object("a/m12x.cmfv")), None);
        assert!(!summary.lists_segments && !summary.is_static);
    }

    #[test]
    fn bases_and_templates_are_inherited() {
        let mpd = br#"<MPD><BaseURL>https://cdn.example/</BaseURL><Period><BaseURL>p/</BaseURL>
            <SegmentTemplate initialization="h$RepresentationID$.mp4" media="none"/><AdaptationSet>
            <SegmentTemplate media="m$RepresentationID$$Time$.m4s"/><Representation id="a"><BaseURL>./q/</BaseURL>
            </Representation><Representation id="b"/></AdaptationSet></Period></MPD>"#;
        let (templates, _) = SegmentTemplates::read(mpd, &object("b.mpd")).unwrap();
        assert_eq!(
            templates.header_of(&object("p/q/ma7.m4s")),
            Some(&object("p/q/ha.mp4"))
        );
        assert_eq!(
            templates.header_of(&object("p/mb7.m4s")),
            Some(&object("p/hb.mp4"))
        );
    }
}
