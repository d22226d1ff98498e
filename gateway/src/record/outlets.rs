//! Where one stream of a group goes: a disk queue for each folder, and its relays.

use std::sync::Arc;

use anyhow::Result;
use mxf_klv::Event;

use super::{Folder, disk};
use crate::net::Endpoint;
use crate::queue::{Overflow, Producer};
use crate::relay;
use crate::run::Gateway;

pub(super) struct Outlets {
    pub name: Arc<str>,
    pub disks: Vec<disk::Disk>,
    pub relays: Vec<Producer<Event>>,
}

impl Outlets {
    /// For the stream `name` of `group`, which is made of what `endpoints` bring.
    pub(super) fn open(
        gateway: &Gateway,
        (group, name): (&str, &str),
        endpoints: &[&Endpoint],
        folders: &[Folder],
    ) -> Result<Arc<Outlets>> {
        // A TCP sender can be made to wait for the disk too, and may have room to; but not at a mirror's expense.
        let can_wait = |endpoint: &&Endpoint| {
            endpoint.is_file() || (matches!(endpoint, Endpoint::Tcp(_)) && folders.len() == 1)
        };
        let is_file = endpoints.iter().all(|endpoint| endpoint.is_file());
        let overflow = if endpoints.iter().all(can_wait) {
            Overflow::Wait
        } else {
            Overflow::DropNewest
        };
        let disks = folders
            .iter()
            .map(|folder| disk::start(gateway, name, overflow, is_file, folder.clone()));
        let (disks, relays) = (
            disks.collect::<Result<_>>()?,
            relay::start(gateway, group, name, is_file)?,
        );
        Ok(Arc::new(Outlets {
            name: name.into(),
            disks,
            relays,
        }))
    }
}
