//! The take logic: a pure state machine over all streams of a group. docs/reference/recording.md
//! states its rules.
//!
//! A stream's `trigger` turns its flags into spans, as far as `leadership` lets it. Each stream's
//! `follower` finds the span that its units belong to, and its `cutter` lays them out as files.
//! `settle` takes those steps after each event.
//!
//! The methods of [`Group`] are spread over five files, each of which calls only those after it:
//! `api`, `settle`, `merged`, `output` and `group`.

mod api;
mod consistency;
mod context;
mod cutter;
mod election;
mod follower;
mod frame_time;
mod group;
mod history;
mod leadership;
mod merge_input;
mod merged;
mod merger;
mod output;
mod picture_order;
mod rules;
mod sampler;
mod settle;
mod span;
mod stream;
mod switch;
mod timeline;
mod trigger;
mod trim;
mod warning;

pub use group::Group;
pub use rules::{Command, MERGED, Member, Output, Rules, Take, When};
