//! The gateway's threads. Each ends by itself once its input has, so stopping is only waiting.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use tracing::error;

#[derive(Clone, Default)]
pub(crate) struct Threads(Arc<Mutex<SpawnedThreads>>);

#[derive(Default)]
struct SpawnedThreads {
    running: Vec<JoinHandle<Result<()>>>,
    errors: Vec<anyhow::Error>,
}

fn outcome_of(thread: JoinHandle<Result<()>>) -> Result<()> {
    let name = thread.thread().name().unwrap_or_default().to_owned();
    thread
        .join()
        .unwrap_or_else(|_| Err(anyhow!("the thread {name} panicked")))
}

impl Threads {
    pub(crate) fn spawn(
        &self,
        role: &str,
        input: &str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let thread = thread::Builder::new()
            .name(format!("{role}-{input}"))
            .spawn(work);
        let mut spawned = self.0.lock();
        // A thread keeps its stack until it is joined.
        let ended: Vec<_> = spawned
            .running
            .extract_if(.., |thread| thread.is_finished())
            .collect();
        for finished in ended {
            if let Err(error) = outcome_of(finished) {
                spawned.errors.push(error);
            }
        }
        spawned
            .running
            .push(thread.context("cannot start a thread")?);
        Ok(())
    }

    /// Waits for all, and for those that they start. Gives the first error, and logs any others.
    pub(crate) fn join(&self) -> Result<()> {
        while let Some(thread) = self.next() {
            if let Err(error) = outcome_of(thread) {
                self.0.lock().errors.push(error);
            }
        }
        let mut errors = std::mem::take(&mut self.0.lock().errors).into_iter();
        let first = errors.next();
        for error in errors {
            error!("{error:#}");
        }
        first.map_or(Ok(()), Err)
    }

    fn next(&self) -> Option<JoinHandle<Result<()>>> {
        self.0.lock().running.pop()
    }
}
