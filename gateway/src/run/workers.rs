//! The gateway's threads. Each ends by itself once its input has, so stopping is only waiting.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use tracing::error;

#[derive(Clone, Default)]
pub(crate) struct Workers(Arc<Mutex<Vec<JoinHandle<Result<()>>>>>);

impl Workers {
    pub(crate) fn spawn(
        &self,
        role: &str,
        input: &str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let thread = thread::Builder::new().name(format!("{role}-{input}")).spawn(work);
        self.0.lock().push(thread.context("cannot start a thread")?);
        Ok(())
    }

    /// Waits for all, and for those that they start. Gives the first error, and logs any others.
    pub(crate) fn join(&self) -> Result<()> {
        let mut outcome = Ok(());
        while let Some(thread) = self.next() {
            let name = thread.thread().name().unwrap_or_default().to_owned();
            match thread.join().unwrap_or_else(|_| Err(anyhow!("the thread {name} panicked"))) {
                Err(error) if outcome.is_err() => error!("{error:#}"),
                ended => outcome = outcome.and(ended),
            }
        }
        outcome
    }

    fn next(&self) -> Option<JoinHandle<Result<()>>> {
        self.0.lock().pop()
    }
}
