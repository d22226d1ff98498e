//! `mxfgw run`: the gateway itself.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use crate::app;
use crate::config::{ConfigSource, Overrides};

#[derive(Args)]
pub(super) struct Arguments {
    /// Without one, only the outputs that flags name are on; and without --input too, mxfgw.toml or
    /// the defaults
    #[arg(value_name = "CONFIG.toml")]
    config: Option<PathBuf>,
    /// An input: udp://, rtp://, tcp://, srt://, rtmp://, freed:// or opentrackio:// with an
    /// address to listen on; rtsp:// with a camera's; an SDP, MXF, TS, MOV or MP4 file; or - for
    /// standard input
    #[arg(long, value_name = "NAME=URL")]
    input: Vec<String>,
    /// Record takes in this folder; given again, in a mirror too
    #[arg(long, value_name = "DIR")]
    record: Vec<PathBuf>,
    /// Write DASH and HLS to DIR/NAME/
    #[arg(long, value_name = "DIR")]
    package: Option<PathBuf>,
    /// Push CMAF to this publishing point; {input} stands for the input's name
    #[arg(long, value_name = "URL")]
    push: Vec<String>,
    /// Send an input, or `merged`, on as MXF Live to udp://, rtp://, tcp:// or srt://
    #[arg(long, value_name = "NAME=URL")]
    relay: Vec<String>,
    /// Serve the page, DASH, HLS and metrics on this address
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Override a config key, such as live.segment=4s or input.NAME.timecode=ltc:1
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub(super) fn run(arguments: Arguments) -> Result<()> {
    let overrides = Overrides {
        inputs: arguments.input,
        record: arguments.record,
        package: arguments.package,
        push: arguments.push,
        relays: arguments.relay,
        listen: arguments.listen,
        assignments: arguments.set,
    };
    app::run(ConfigSource::new(arguments.config, overrides)?)
}
