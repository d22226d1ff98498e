//! One run of the program, in a process group of its own.

use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStderr, ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};

use super::stderr::StderrTail;
use crate::inputs::transport::READ_BYTES;
use crate::support::Stop;
use crate::support::sys::{self, GroupKiller};

/// The larger takes privileges, or a raised `fs.pipe-max-size`. Linux's default is 64 KiB, which
/// is less than a frame.
const PIPE_SIZES: [i32; 2] = [4 << 20, 1 << 20];
/// How long a program has to end, after SIGINT and again after SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
/// What is read during the grace is all held in memory.
const MOST_LAST_BYTES: usize = 128 << 20;
const EXIT_CHECK_MILLISECONDS: u8 = 10;

pub(super) struct Process {
    /// It is waited for last of all, so that its id stays ours while we signal its group.
    child: Option<Child>,
    id: u32,
    /// Each is `None` after its end.
    stdout: Option<ChildStdout>,
    stderr: Option<ChildStderr>,
    killer: Option<GroupKiller>,
    buffer: Vec<u8>,
    pub tail: StderrTail,
}

impl Process {
    /// The program is killed if the calling thread ends.
    pub(super) fn start(program: &str, arguments: &[String]) -> io::Result<Process> {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        sys::die_with_this_thread(&mut command);
        let mut child = command.spawn()?;
        let mut process = Process {
            id: child.id(),
            stdout: child.stdout.take(),
            stderr: child.stderr.take(),
            child: Some(child),
            killer: None,
            buffer: vec![0; READ_BYTES],
            tail: StderrTail::new(arguments),
        };
        process.killer = Some(GroupKiller::new(process.id)?);
        for pipe in process.pipes() {
            fcntl(pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        }
        if let Some(stdout) = &process.stdout {
            for size in PIPE_SIZES {
                if fcntl(stdout, FcntlArg::F_SETPIPE_SZ(size)).is_ok() {
                    break;
                }
            }
        }
        Ok(process)
    }

    /// Waits for `timeout`, for `stop` or for output, and gives the output.
    pub(super) fn read(&mut self, stop: &Stop, timeout: Duration) -> io::Result<&[u8]> {
        let is_stdout_ready = stop.wait(&self.pipes(), Some(timeout))? == Some(0);
        if !is_stdout_ready {
            self.read_stderr();
        }
        let count = read_pipe(&mut self.stdout, &mut self.buffer);
        Ok(&self.buffer[..count])
    }

    /// Whether it has closed its output or exited. Some output may still be in the pipe.
    pub(super) fn is_over(&self) -> bool {
        self.stdout.is_none() || sys::has_exited(self.id)
    }

    /// Interrupts the group, hands what it still writes to `take`, and kills what is left of it.
    /// There is no status if the program is stuck in a driver.
    pub(super) fn end(&mut self, mut take: impl FnMut(&[u8])) -> Option<ExitStatus> {
        let mut child = self.child.take()?;
        // One that has closed its output is on its way out, and a signal would hide its status.
        if self.stdout.is_some() {
            sys::signal_group(self.id, libc::SIGINT);
        }
        self.read_until_exit(&mut take);
        sys::signal_group(self.id, libc::SIGKILL);
        self.read_until_exit(&mut take);
        let status = child.try_wait().ok().flatten();
        if status.is_none() {
            // Without this thread it would be a zombie once its driver lets it go.
            let _ = std::thread::Builder::new().spawn(move || child.wait());
        }
        status
    }

    fn read_until_exit(&mut self, take: &mut impl FnMut(&[u8])) {
        let deadline = Instant::now() + GRACE;
        let mut taken = 0;
        while Instant::now() < deadline && taken < MOST_LAST_BYTES {
            // A wrapper may exit before the program that writes.
            let is_done = self.stdout.is_none() && sys::has_exited(self.id);
            self.read_stderr();
            if is_done {
                return;
            }
            let count = read_pipe(&mut self.stdout, &mut self.buffer);
            if count > 0 {
                take(&self.buffer[..count]);
                taken += count;
                continue;
            }
            let pipes = self.pipes().into_iter();
            let mut watched: Vec<_> = pipes.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            // An interrupted wait is only a shorter one.
            let _ = poll(&mut watched, EXIT_CHECK_MILLISECONDS);
        }
    }

    /// Those that are open, with standard output first.
    fn pipes(&self) -> Vec<BorrowedFd<'_>> {
        let stdout = self.stdout.iter().map(AsFd::as_fd);
        stdout.chain(self.stderr.iter().map(AsFd::as_fd)).collect()
    }

    fn read_stderr(&mut self) {
        let count = read_pipe(&mut self.stderr, &mut self.buffer);
        self.tail.push(&self.buffer[..count]);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end(|_| {});
    }
}

/// Reads what is waiting, and closes the pipe at its end.
fn read_pipe(pipe: &mut Option<impl Read>, buffer: &mut [u8]) -> usize {
    let Some(open) = pipe else {
        return 0;
    };
    match open.read(buffer) {
        Ok(count) if count > 0 => count,
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
        _ => {
            *pipe = None;
            0
        }
    }
}
