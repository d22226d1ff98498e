//! The API's changes to the config, and the channel to the thread that applies them.

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};
use toml_edit::Value;

/// A change to one `[[input]]` or `[[push]]`.
pub(crate) struct Edit {
    pub list: &'static str,
    /// The entry's name or, for a destination without one, its position from 1.
    pub name: String,
    /// `None` removes the entry, and an empty string removes a key.
    pub fields: Option<Vec<(&'static str, Value)>>,
    /// For the key `secret`. It goes into a file of its own.
    pub password: Option<String>,
}

pub(crate) struct EditRequest {
    pub edit: Edit,
    /// The answer names the inputs that the change has yet to reach, since they are in a take.
    pub reply: oneshot::Sender<Result<Vec<String>>>,
}

#[derive(Clone)]
pub(crate) struct ConfigEditor {
    requests: mpsc::Sender<EditRequest>,
    /// Whether changes are saved, or last only until the gateway stops.
    pub has_file: bool,
}

impl ConfigEditor {
    pub(crate) fn new(has_file: bool) -> (ConfigEditor, mpsc::Receiver<EditRequest>) {
        let (requests, receiver) = mpsc::channel(1);
        (ConfigEditor { requests, has_file }, receiver)
    }

    /// Returns `None` if no thread is applying changes.
    pub(crate) async fn apply(&self, edit: Edit) -> Option<Result<Vec<String>>> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(EditRequest { edit, reply }).await.ok()?;
        answer.await.ok()
    }
}
