//! The limits on disk and memory that all uploads share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::refusal::Refusal;
use crate::settings::IngestSettings;

/// What all requests together may hold.
const MEMORY_MIB: usize = 1024;

pub(super) struct IngestQuota {
    pub largest_object: u64,
    /// The size of the files of all publishing points.
    pub stored_bytes: Arc<AtomicU64>,
    most_stored_bytes: u64,
    /// It has a permit for each MiB.
    memory: Arc<Semaphore>,
}

impl IngestQuota {
    pub(super) fn new(settings: &IngestSettings, stored_bytes: u64) -> IngestQuota {
        IngestQuota {
            largest_object: u64::from(settings.max_object_mib) << 20,
            stored_bytes: Arc::new(AtomicU64::new(stored_bytes)),
            most_stored_bytes: u64::from(settings.max_mib) << 20,
            memory: Arc::new(Semaphore::new(MEMORY_MIB)),
        }
    }

    /// Checks that a request may hold `bytes` and store them, and grows its `memory` to match.
    pub(super) fn reserve(
        &self,
        bytes: u64,
        memory: &mut Option<OwnedSemaphorePermit>,
    ) -> Result<(), Refusal> {
        if bytes > self.largest_object {
            return Err(Refusal::too_large(bytes));
        }
        if self.stored_bytes.load(Ordering::Relaxed) + bytes > self.most_stored_bytes {
            return Err(Refusal::new(
                StatusCode::INSUFFICIENT_STORAGE,
                "the folder holds all that ingest.max_mib allows",
            ));
        }
        let needed_mib = (bytes >> 20) as usize;
        let held_mib = memory.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let lacking_mib = needed_mib.saturating_sub(held_mib) as u32;
        let Ok(more) = self.memory.clone().try_acquire_many_owned(lacking_mib) else {
            return Err(Refusal::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "too much is being sent at once",
            ));
        };
        match memory {
            Some(held) => held.merge(more),
            None => *memory = Some(more),
        }
        Ok(())
    }
}
