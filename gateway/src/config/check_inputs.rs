//! The rules for inputs that types alone do not enforce.

use mxf_recorder::MERGED;
use mxf_sources::{TimecodeChoice, TriggerChoice};

use super::endpoint::Endpoint;
use super::error::{UsageError, check_name, require};
use super::settings::{Config, InputSettings};

const MAX_INPUTS: usize = 1024;
const MAX_LABEL_CHARS: usize = 64;

fn check_input_name(name: &str) -> Result<(), UsageError> {
    let advice =
        "what people are to read goes in input.label, as in --set \"input.a-cam.label=A Cam\"";
    check_name("input", name).map_err(|UsageError(cause)| UsageError(format!("{cause}; {advice}")))
}

fn check_tracker(input: &InputSettings) -> Result<(), UsageError> {
    let unset_keys = [
        ("timecode", input.timecode == TimecodeChoice::Auto),
        ("trigger", input.trigger == TriggerChoice::Auto),
        ("primary", input.primary.is_none()),
        ("rate", input.rate.is_none()),
    ];
    for (key, is_unset) in unset_keys {
        let name = &input.name;
        require(
            is_unset,
            format!("input {name}: a tracker follows its group, so it cannot have the key {key}"),
        )?;
    }
    Ok(())
}

fn is_label(label: &str) -> bool {
    label.chars().count() <= MAX_LABEL_CHARS && !label.contains(char::is_control)
}

impl Config {
    /// Whoever can set a command can run anything on the box, so the API leaves such an input alone.
    pub(crate) fn refuse_command(&self, name: &str) -> Result<(), UsageError> {
        require(
            !self.runs_command(name),
            format!(
                "input {name} runs a command, so only the config file or the command line can \
                 change it"
            ),
        )
    }

    pub(super) fn check_inputs(&self) -> Result<(), UsageError> {
        require(
            !self.inputs.is_empty() || !self.http.listen.is_empty(),
            "there is no input: give --input NAME=URL, or [[input]] in a config file",
        )?;
        require(
            self.inputs.len() <= MAX_INPUTS,
            format!("there are more than {MAX_INPUTS} inputs"),
        )?;
        let mut standard_inputs = 0;
        for (index, input) in self.inputs.iter().enumerate() {
            let name = &input.name;
            let earlier = &self.inputs[..index];
            check_input_name(name)?;
            require(
                is_label(&input.label),
                format!(
                    "input {name}: the label must be one line of at most \
                     {MAX_LABEL_CHARS} characters"
                ),
            )?;
            check_name("group", &input.group)?;
            // Drives on set are often exFAT or NTFS, which ignore case.
            require(
                earlier
                    .iter()
                    .all(|other| !other.name.eq_ignore_ascii_case(name)),
                format!("two inputs are named {name}"),
            )?;
            require(
                !name.eq_ignore_ascii_case(MERGED),
                "the name `merged` is kept for a group's merged stream",
            )?;
            let endpoint = input
                .endpoint()
                .map_err(|cause| UsageError(format!("input {name}: {cause}")))?;
            standard_inputs += usize::from(endpoint == Endpoint::Standard);
            require(standard_inputs <= 1, "two inputs read standard input")?;
            if endpoint.is_tracker() {
                check_tracker(input)?;
            }
            require(
                input.delay.is_zero() || endpoint.is_tracker(),
                format!("input {name}: only a tracker takes a delay"),
            )?;
            require(
                input.delay.as_secs_f64().abs() <= 5.0,
                format!("input {name}: the delay must be within 5s either way"),
            )?;
        }
        Ok(())
    }
}
