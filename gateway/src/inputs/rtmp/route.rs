//! An input's claim on a port's publishers, and the queue through which it gets them.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;

use super::connection::Connection;
use crate::config::RtmpAddress;

const MAX_WAITING: usize = 4;

/// The routes of one port, oldest first.
pub(super) type Routes = Arc<Mutex<Vec<Arc<Route>>>>;

pub(super) struct Route {
    pub address: RtmpAddress,
    /// Publishers that wait for an answer.
    waiting: Mutex<VecDeque<Connection>>,
    /// Readable while any wait.
    signal: EventFd,
    /// An input that a reload opens only to try it is never started.
    is_started: AtomicBool,
}

impl Route {
    pub(super) fn new(address: RtmpAddress) -> io::Result<Route> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_SEMAPHORE;
        Ok(Route {
            address,
            waiting: Mutex::default(),
            signal: EventFd::from_flags(flags)?,
            is_started: AtomicBool::new(false),
        })
    }

    pub(super) fn is_started(&self) -> bool {
        self.is_started.load(Ordering::Relaxed)
    }

    pub(super) fn start(&self) {
        self.is_started.store(true, Ordering::Relaxed);
    }

    /// Says whether there was room. If not, the publisher has been refused.
    pub(super) fn offer(&self, publisher: Connection) -> bool {
        let mut waiting = self.waiting.lock();
        if waiting.len() == MAX_WAITING {
            publisher.refuse("Too many encoders have this stream key.");
            return false;
        }
        waiting.push_back(publisher);
        // It fails only when the counter is full.
        let _ = self.signal.write(1);
        true
    }

    pub(super) fn take(&self) -> Option<Connection> {
        let mut waiting = self.waiting.lock();
        // It fails only when none is waiting.
        let _ = self.signal.read();
        waiting.pop_front()
    }
}

impl AsFd for Route {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal.as_fd()
    }
}
