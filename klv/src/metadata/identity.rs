//! What makes a file or a segment its own: UMIDs, instance UIDs and our Identification.

use std::time::SystemTime;

use bytes::Bytes;

use super::graph::MetadataGraph;
use super::model::{class, property};
use super::set::Uid;
use crate::fields::{timestamp, utf16};

const PRODUCT: &str = "mxfgw";
const PRODUCT_UID: u128 = 0x9a6c41d2_7be0_4f35_8c17_5de2a0f3b648;
/// A basic UMID (ST 330) of no particular material type, whose material number is a UUID.
const UMID_PREFIX: u128 = 0x060a2b34_01010105_01010f20_13000000;

/// The seed of every id in one file or segment, and its creation time. The same identity gives the
/// same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    seed: u128,
    created: SystemTime,
}

/// What an id is for. Each role has ids of its own.
#[derive(Clone, Copy)]
pub(super) enum UidRole {
    Generation,
    Package,
    LiveTrack,
    TimecodeTrack,
    ContainerData,
    IndexSegment,
    Structure,
}

impl Identity {
    /// `uuid` must be a fresh random UUID.
    pub fn new(uuid: [u8; 16], created: SystemTime) -> Identity {
        Identity {
            seed: u128::from_be_bytes(uuid),
            created,
        }
    }

    /// The UMID of the material package written under this identity.
    pub fn material_umid(&self) -> [u8; 32] {
        self.umid(0)
    }

    /// The identity that `metadata` was claimed under, if we were the last to write it.
    pub(super) fn of(metadata: &MetadataGraph) -> Option<Identity> {
        let uid = metadata
            .material_package()
            .get(property::PACKAGE_UID)?
            .last_chunk()?;
        // An id is the seed XORed with its role, so deriving it again gives the seed back.
        let seed = Identity::new(*uid, SystemTime::UNIX_EPOCH).uid(UidRole::Package, 0);
        let identity = Identity::new(seed, SystemTime::UNIX_EPOCH);
        let identification = metadata.find(&identity.uid(UidRole::Generation, 1))?;
        let product_uid = metadata.sets[identification].get(property::PRODUCT_UID)?;
        let is_ours = product_uid == PRODUCT_UID.to_be_bytes();
        is_ours.then_some(identity)
    }

    /// An identity of its own for the `number`th segment of a stream.
    pub(crate) fn for_segment(&self, number: u32, created: SystemTime) -> Identity {
        Identity {
            seed: self.seed ^ u128::from(number) << 96,
            created,
        }
    }

    pub(crate) fn index_uid(&self, number: u32) -> Uid {
        self.uid(UidRole::IndexSegment, number)
    }

    /// Only the last five bytes vary, so the UUID's version and variant stand.
    pub(super) fn uid(&self, role: UidRole, number: u32) -> Uid {
        (self.seed ^ (role as u128) << 32 ^ u128::from(number)).to_be_bytes()
    }

    pub(super) fn umid(&self, number: u32) -> [u8; 32] {
        let mut umid = [0; 32];
        umid[..16].copy_from_slice(&UMID_PREFIX.to_be_bytes());
        umid[16..].copy_from_slice(&self.uid(UidRole::Package, number));
        umid
    }

    /// Gives the top-level packages new UMIDs, since editors relink by them, and signs the
    /// metadata.
    pub(super) fn claim(&self, metadata: &mut MetadataGraph) {
        if Identity::of(metadata).is_some_and(|claimed| claimed.seed == self.seed) {
            return;
        }
        let now = timestamp(self.created);
        let old_file_umid = metadata.sets[metadata.file]
            .get(property::PACKAGE_UID)
            .map(Bytes::copy_from_slice);
        for (_, value) in metadata.sets.iter_mut().flat_map(|set| &mut set.items) {
            if value.len() == 32
                && Some(&*value) == old_file_umid.as_ref()
                && value.iter().any(|&byte| byte != 0)
            {
                *value = Bytes::copy_from_slice(&self.umid(1));
            }
        }
        for (number, package) in [(0, metadata.material), (1, metadata.file)] {
            metadata.put(package, property::PACKAGE_UID, &self.umid(number));
            metadata.put(package, property::PACKAGE_CREATED, &now);
            metadata.put(package, property::PACKAGE_MODIFIED, &now);
        }

        let uid = self.uid(UidRole::Generation, 1);
        let items = [
            (
                property::THIS_GENERATION,
                &self.uid(UidRole::Generation, 0)[..],
            ),
            (property::COMPANY_NAME, &utf16(PRODUCT)),
            (property::PRODUCT_NAME, &utf16("MXF Live gateway")),
            (property::VERSION_STRING, &utf16(env!("CARGO_PKG_VERSION"))),
            (property::PRODUCT_UID, &PRODUCT_UID.to_be_bytes()),
            (property::MODIFICATION_DATE, &now),
        ];
        metadata.add(class::IDENTIFICATION.key(), uid, &items);
        metadata.append(metadata.preface, property::IDENTIFICATIONS, uid);
        metadata.put(metadata.preface, property::LAST_MODIFIED, &now);
        metadata.put(metadata.preface, property::VERSION, &[1, 3]);
    }
}
