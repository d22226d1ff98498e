//! What is kept about a folder's recordings beyond their reports: checksums, shot logs and the ASC
//! MHL history.

mod checksum;
mod folder;
mod lock;
mod marks;
mod mhl;
mod scan;
mod shot_log;
mod verify;

pub use folder::Catalog;
pub use marks::{Marks, Note};
pub use scan::recordings;
pub use shot_log::spreadsheet_text;
pub use verify::{Verdict, verify};
