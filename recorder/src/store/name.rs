//! File names from a template.

use std::path::PathBuf;

use mxf_klv::Unit;
use serde::{Deserialize, Serialize};

use crate::local_time::local_time;
use crate::take::Take;

const FIELDS: [&str; 7] = [
    "{date}",
    "{time}",
    "{group}",
    "{take}",
    "{input}",
    "{timecode}",
    "{clip}",
];
/// With room for a copy number and an extension within the 255 that file systems allow.
const MAX_NAME_BYTES: usize = 220;
const MAX_CLIP_NAME_BYTES: usize = 64;
/// What exFAT and NTFS refuse in a name.
const FORBIDDEN: &str = "<>:\"/\\|?*";
const DEVICES: [&str; 4] = ["CON", "PRN", "AUX", "NUL"];

/// A pattern for the paths of recordings under the record folder, without the extension.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Template(String);

impl Default for Template {
    fn default() -> Template {
        Template("{date}_T{take}_{input}_{timecode}".into())
    }
}

impl TryFrom<String> for Template {
    type Error = String;

    fn try_from(pattern: String) -> Result<Template, String> {
        let example = substitute(&pattern, ["x"; 7]);
        if example.contains(['{', '}']) {
            let fields = FIELDS.join(", ");
            return Err(format!(
                "the name template `{pattern}` has an unknown field; there are {fields}"
            ));
        }
        let file_name = pattern.rsplit('/').next().unwrap_or_default();
        if !file_name.contains("{input}") {
            return Err(format!(
                "the name template `{pattern}` must have {{input}} in the file's own name"
            ));
        }
        let is_invalid = |part: &str| part.is_empty() || sanitize(part) != part;
        if example.split('/').any(is_invalid) {
            return Err(format!(
                "the name template `{pattern}` must be a relative path that is valid on exFAT and \
                 NTFS"
            ));
        }
        Ok(Template(pattern))
    }
}

impl From<Template> for String {
    fn from(template: Template) -> String {
        template.0
    }
}

impl Template {
    pub(super) fn stem(&self, take: &Take, input: &str, first: &Unit) -> PathBuf {
        let started = local_time(first.arrival);
        let date = started.date().to_string();
        let time = format!(
            "{:02}{:02}{:02}",
            started.hour(),
            started.minute(),
            started.second()
        );
        let number = format!("{:03}", take.number);
        let first_shown = first.timecode.plus(first.picture.precharge());
        let [hours, minutes, seconds, frames] = first_shown.label();
        let timecode = format!("{hours:02}{minutes:02}{seconds:02}{frames:02}");
        let clip = first.header.clip_name().unwrap_or_default();
        self.fill([&date, &time, &take.group, &number, input, &timecode, &clip])
    }

    /// The clip name, which the sender chooses, goes in last, so that nothing in it is taken for a
    /// field.
    fn fill(&self, mut values: [&str; 7]) -> PathBuf {
        let [.., clip] = &mut values;
        *clip = truncated(clip, MAX_CLIP_NAME_BYTES);
        self.0
            .split('/')
            .map(|part| sanitize(&substitute(part, values)))
            .collect()
    }
}

/// `values` are in the order of [`FIELDS`].
fn substitute(pattern: &str, values: [&str; 7]) -> String {
    let mut text = pattern.to_owned();
    for (field, value) in FIELDS.iter().zip(values) {
        text = text.replace(field, value);
    }
    text
}

fn truncated(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

/// `name` as one path component that exFAT, NTFS and a shell all take as it is.
fn sanitize(name: &str) -> String {
    let is_forbidden = |c: char| c.is_control() || FORBIDDEN.contains(c);
    let mut name = truncated(name, MAX_NAME_BYTES).replace(is_forbidden, "_");
    if name.is_empty() || name.starts_with(['.', '-', ' ']) || is_reserved(&name) {
        name.insert(0, '_');
    }
    if name.ends_with(['.', ' ']) {
        name.push('_');
    }
    name
}

/// Whether Windows takes `name` for a device, or ASC MHL tools take it for their own folder.
fn is_reserved(name: &str) -> bool {
    let before_dot = name.split('.').next().unwrap_or_default();
    let base = before_dot.trim_end().to_ascii_uppercase();
    let is_port = matches!(
        base.as_bytes(),
        [b'C', b'O', b'M', b'1'..=b'9'] | [b'L', b'P', b'T', b'1'..=b'9']
    );
    is_port || DEVICES.contains(&&*base) || base == "ASCMHL"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clip_name_stays_one_harmless_name() {
        let template = Template::try_from("{group}/{clip}/{input}_{take}".to_owned()).unwrap();
        let folder = |clip| {
            template
                .fill(["", "", "main", "007", "cam", "", clip])
                .to_str()
                .unwrap()
                .to_owned()
        };
        assert_eq!(folder("A001C002"), "main/A001C002/cam_007");
        assert_eq!(folder("../../etc"), "main/_.._.._etc/cam_007");
        assert_eq!(
            [folder(".."), folder(""), folder("nul.x")],
            ["main/_.._/cam_007", "main/_/cam_007", "main/_nul.x/cam_007"]
        );
        assert_eq!(
            folder("-rf \"a\":{input}\n"),
            "main/_-rf _a__{input}_/cam_007"
        );
        assert_eq!(folder(&"é".repeat(999)).len(), "main//cam_007".len() + 64);
    }

    #[test]
    fn a_template_that_could_escape_or_collide_is_refused() {
        for pattern in [
            "{date}",
            "{input}/x",
            "../{input}",
            "/{input}",
            "{input}:{take}",
            "{input}{scene}",
        ] {
            assert!(
                Template::try_from(pattern.to_owned())
                    .unwrap_err()
                    .contains(pattern)
            );
        }
    }
}
