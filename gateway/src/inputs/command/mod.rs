//! A program that writes MXF or MPEG-TS to its standard output, and is restarted when it fails.

mod process;
mod stderr;

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access};

use self::process::Process;
use super::retry::Retry;
use super::transport::{Flow, READ_BYTES, StreamSink, Transport};
use crate::support::Stop;
use crate::support::log::printable;

const LONGEST_SILENCE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How often a quiet program is looked at.
const TICK: Duration = Duration::from_millis(250);
/// What the C library searches when `PATH` is unset.
const DEFAULT_PATH: &str = "/bin:/usr/bin";

struct CommandTransport {
    program: String,
    /// They may hold secrets, so they are never shown.
    arguments: Vec<String>,
    name: String,
    location: String,
    process: Option<Process>,
    last_heard: Instant,
    retry: Retry,
    is_behind: bool,
}

/// It starts nothing until it is first read, since a reload opens inputs just to try them.
pub(super) fn open(command: &[String]) -> Result<Box<dyn Transport>> {
    let (program, arguments) = command.split_first().context("the command is empty")?;
    require_program(program)?;
    let name = printable(program.rsplit('/').next().unwrap_or(program));
    Ok(Box::new(CommandTransport {
        program: program.clone(),
        arguments: arguments.into(),
        location: format!("command:{name}"),
        name,
        process: None,
        last_heard: Instant::now(),
        retry: Retry::default(),
        is_behind: false,
    }))
}

fn require_program(program: &str) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or(DEFAULT_PATH.into());
    let mut places = vec![Path::new(program).to_owned()];
    if !program.contains('/') {
        let folders = std::env::split_paths(&path);
        places = folders.map(|folder| folder.join(program)).collect();
    }
    places.retain(|place| place.is_file());
    if places
        .iter()
        .any(|own| access(own, AccessFlags::X_OK).is_ok())
    {
        return Ok(());
    }
    // A whole command line, or `NAME=VALUE`, may stand here by mistake.
    if let Some((start, _)) = program.split_once([' ', '='])
        && places.is_empty()
    {
        let start = printable(start);
        bail!("there is no program `{start}…`; the command's first word must be the program alone");
    }
    let program = printable(program);
    if places.is_empty() {
        bail!("there is no program `{program}`");
    }
    bail!("the program `{program}` is not executable")
}

impl CommandTransport {
    fn start(&mut self, sink: &mut StreamSink) {
        self.last_heard = Instant::now();
        match Process::start(&self.program, &self.arguments) {
            Ok(process) => self.process = Some(process),
            Err(error) => self.report(sink, "start", &format!("cannot start: {error}"), ""),
        }
    }

    /// Gives the program's exit status and its last words.
    fn end_run(&mut self, sink: &mut StreamSink) -> (Option<ExitStatus>, String) {
        self.is_behind = false;
        let Some(mut process) = self.process.take() else {
            return (None, String::new());
        };
        let status = process.end(|bytes| sink.push(bytes, SystemTime::now()));
        sink.reader.finish();
        (status, process.tail.text())
    }

    fn report(&mut self, sink: &mut StreamSink, kind: &'static str, cause: &str, last_words: &str) {
        self.retry.note_failure(Instant::now(), LONGEST_PAUSE);
        let mut text = format!("{} {cause}, and is restarted until it works", self.name);
        if !last_words.is_empty() {
            text += &format!("; it said: {last_words}");
        }
        // FFmpeg's lines have addresses in hexadecimal, which differ from run to run.
        let words = text.replace(|c: char| c.is_ascii_hexdigit(), "");
        if self.retry.is_new(&words) {
            sink.warn(kind, text);
        }
    }
}

impl Transport for CommandTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        let timeout = timeout.unwrap_or(TICK);
        let Some(process) = &mut self.process else {
            let pause = self.retry.wait(Instant::now());
            if pause.is_zero() {
                self.start(sink);
            } else {
                // `poll` counts whole milliseconds.
                stop.wait(&[], Some(timeout.min(pause + Duration::from_millis(1))))?;
            }
            return Ok(Flow::Silent);
        };
        let bytes = process.read(stop, timeout)?;
        self.is_behind = bytes.len() == READ_BYTES;
        if !bytes.is_empty() {
            sink.push(bytes, SystemTime::now());
            self.last_heard = Instant::now();
            if self.retry.note_working(self.last_heard) {
                sink.info(format!("{} is working again", self.name));
            }
            return Ok(Flow::Heard);
        }
        if process.is_over() {
            let (status, last_words) = self.end_run(sink);
            let status = status.map_or("no status".into(), |status| status.to_string());
            self.report(sink, "exit", &format!("has ended ({status})"), &last_words);
        } else if self.last_heard.elapsed() >= LONGEST_SILENCE {
            let (_, last_words) = self.end_run(sink);
            let cause = format!("has written nothing for {LONGEST_SILENCE:?}");
            self.report(sink, "silence", &cause, &last_words);
        }
        Ok(Flow::Silent)
    }

    fn is_behind(&self) -> bool {
        self.is_behind
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        self.end_run(sink);
        Ok(())
    }
}
