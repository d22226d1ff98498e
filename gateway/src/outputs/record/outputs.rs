//! Where one stream of a group goes: a disk queue for each folder, and its relays.

use std::sync::Arc;

use anyhow::Result;

use super::disk::DiskWriter;
use super::folder::RecordFolder;
use super::setup::GroupSetup;
use crate::config::Endpoint;
use crate::support::UnitConsumer;
use crate::support::queue::Overflow;

pub(super) struct StreamOutputs {
    pub name: Arc<str>,
    pub disks: Vec<DiskWriter>,
    pub relays: Vec<Box<dyn UnitConsumer>>,
}

impl StreamOutputs {
    /// For the stream `name`, which is made of what `endpoints` bring.
    pub(super) fn open(
        name: &str,
        endpoints: &[&Endpoint],
        folders: &[RecordFolder],
        setup: &GroupSetup<'_>,
    ) -> Result<Arc<StreamOutputs>> {
        // A TCP sender can be made to wait for the disk too, but not at a mirror's expense.
        let can_wait = |endpoint: &&Endpoint| {
            endpoint.is_file() || (matches!(endpoint, Endpoint::Tcp(_)) && folders.len() == 1)
        };
        let overflow = if endpoints.iter().all(can_wait) {
            Overflow::Wait
        } else {
            Overflow::DropNewest
        };
        let is_file = endpoints.iter().all(|endpoint| endpoint.is_file());
        let buffer_bytes = setup.settings.rules().buffer_bytes;
        let mut disks = Vec::new();
        for folder in folders {
            disks.push(DiskWriter::start(
                name,
                folder.clone(),
                buffer_bytes,
                overflow,
                is_file,
                setup.handles,
            )?);
        }
        let relays = (setup.start_relays)(name, is_file)?;
        Ok(Arc::new(StreamOutputs {
            name: name.into(),
            disks,
            relays,
        }))
    }

    pub(super) fn wait_for_room(&self) {
        for disk in &self.disks {
            disk.queue.wait_for_room();
        }
        for relay in &self.relays {
            relay.wait_for_room();
        }
    }
}
