//! A decoded item of acquisition metadata.

/// A decoded value, in the unit that its name ends with.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// A measurement.
    Number(f64),
    /// On or off.
    Flag(bool),
    /// The sender's text, or a word for one of several settings.
    Text(String),
}
