//! Universal labels (ST 336), and every key and label that this crate knows.

use std::fmt;

/// A 16-byte SMPTE universal label.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Default)]
pub struct Ul(pub [u8; 16]);

/// The first four bytes of every key.
pub(crate) const PREFIX: [u8; 4] = [0x06, 0x0e, 0x2b, 0x34];
const VERSION_BYTE: usize = 7;

pub(crate) const PARTITION: Ul = Ul::new(0x060e2b34_02050101_0d010201_01000000);
pub(crate) const PRIMER: Ul = Ul::new(0x060e2b34_02050101_0d010201_01050100);
pub(crate) const RANDOM_INDEX: Ul = Ul::new(0x060e2b34_02050101_0d010201_01110100);
pub(crate) const INDEX_SEGMENT: Ul = Ul::new(0x060e2b34_02530101_0d010201_01100100);
pub(crate) const FILL: Ul = Ul::new(0x060e2b34_01010102_03010210_01000000);
pub(crate) const SYSTEM_PACK: Ul = Ul::new(0x060e2b34_02050101_0d010301_04010100);
/// Byte 15 of this key names the class of a structural set.
pub(crate) const STRUCTURAL_SET: Ul = Ul::new(0x060e2b34_02530101_0d010101_01010000);

/// Streamable, multi-track, internal essence.
pub(crate) const OP1A: Ul = Ul::new(0x060e2b34_04010101_0d010201_01010900);
pub(crate) const MULTIPLE_CONTAINERS: Ul = Ul::new(0x060e2b34_04010103_0d010301_027f0100);
/// Byte 14 of this label names the mapping.
pub(crate) const GENERIC_CONTAINER: Ul = Ul::new(0x060e2b34_04010101_0d010301_02000000);
pub(crate) const ISXD_CONTAINER: Ul = Ul::new(0x060e2b34_04010105_0e090607_01010103);
/// Bytes 13 and 14 of this label name the codec.
pub(crate) const COMPRESSED_PICTURE: Ul = Ul::new(0x060e2b34_04010101_04010202_00000000);
/// Bytes 13 to 15 of this label name the codec.
pub(crate) const COMPRESSED_SOUND: Ul = Ul::new(0x060e2b34_04010101_04020202_00000000);
/// AIFF's coding, which is PCM with the high byte first.
pub(crate) const BIG_ENDIAN_SOUND: Ul = Ul::new(0x060e2b34_04010107_04020201_7e000000);

pub(crate) const TIMECODE_DEFINITION: Ul = Ul::new(0x060e2b34_04010101_01030201_01000000);
pub(crate) const DESCRIPTIVE_DEFINITION: Ul = Ul::new(0x060e2b34_04010101_01030201_10000000);
pub(crate) const PICTURE_DEFINITION: Ul = Ul::new(0x060e2b34_04010101_01030202_01000000);
pub(crate) const SOUND_DEFINITION: Ul = Ul::new(0x060e2b34_04010101_01030202_02000000);
pub(crate) const DATA_DEFINITION: Ul = Ul::new(0x060e2b34_04010101_01030202_03000000);

// Frame-wrapped mappings: ST 381-1, -3 and -5, RDD 44, ST 384 and ST 382.
pub(crate) const MPEG2_CONTAINER: Ul = Ul::new(0x060e2b34_04010102_0d010301_02046001);
pub(crate) const AVC_CONTAINER: Ul = Ul::new(0x060e2b34_0401010a_0d010301_02106001);
pub(crate) const HEVC_CONTAINER: Ul = Ul::new(0x060e2b34_0401010d_0d010301_02206001);
pub(crate) const PRORES_CONTAINER: Ul = Ul::new(0x060e2b34_0401010d_0d010301_021c0100);
/// Bytes 15 and 16 of this label may name a standard line format instead.
pub(crate) const UNCOMPRESSED_CONTAINER: Ul = Ul::new(0x060e2b34_04010101_0d010301_02057f01);
pub(crate) const WAVE_CONTAINER: Ul = Ul::new(0x060e2b34_04010101_0d010301_02060100);
/// The last four bytes of this key are the item, its count of elements, their type, and the number.
pub(crate) const ESSENCE_ELEMENT: Ul = Ul::new(0x060e2b34_01020101_0d010301_00000000);

pub(crate) const UYVY_CODING: Ul = Ul::new(0x060e2b34_0401010a_04010201_01020101);
pub(crate) const V210_CODING: Ul = Ul::new(0x060e2b34_0401010a_04010201_01020201);
/// Byte 13 of this label tells transfer, coding equations and primaries apart. Byte 14 is the value.
pub(crate) const COLOUR: Ul = Ul::new(0x060e2b34_04010101_04010101_00000000);

pub(crate) const AVC_SUB_DESCRIPTOR: Ul = Ul::new(0x060e2b34_02530101_0d010101_01016e00);
pub(crate) const HEVC_SUB_DESCRIPTOR: Ul = Ul::new(0x060e2b34_02530101_0d010101_01018101);

// ST 436.
pub(crate) const ANC_ELEMENT: Ul = Ul::new(0x060e2b34_01020101_0d010301_17010201);
pub(crate) const ANC_CONTAINER: Ul = Ul::new(0x060e2b34_04010109_0d010301_020e0000);

// RDD 18.
pub(crate) const LENS_SET: Ul = Ul::new(0x060e2b34_02530101_0c020101_01010000);
pub(crate) const CAMERA_SET: Ul = Ul::new(0x060e2b34_02530101_0c020101_02010000);
/// The key of RDD 47's elements, and of MRX's clocked text. The last four bytes vary.
pub(crate) const TEXT_ELEMENT: Ul = Ul::new(0x060e2b34_01020105_0e090502_00000000);

// MXF Live, table 2.
pub(crate) const LIVE_SCHEME: Ul = Ul::new(0x060e2b34_0401010d_0e170404_01010201);
pub(crate) const LIVE_SET: Ul = Ul::new(0x060e2b34_0253010d_0e170104_01010201);
pub(crate) const LIVE_INTEREST: Ul = Ul::new(0x060e2b34_0101010d_0e170104_03010101);
pub(crate) const LIVE_GENERATION: Ul = Ul::new(0x060e2b34_0101010d_0e170104_03010102);
pub(crate) const LIVE_PRIMARY: Ul = Ul::new(0x060e2b34_0101010d_0e170104_03010103);
pub(crate) const LIVE_MODE: Ul = Ul::new(0x060e2b34_0101010d_0e170104_03010104);

impl Ul {
    /// The label whose bytes are those of `value`, most significant first.
    pub const fn new(value: u128) -> Ul {
        Ul(value.to_be_bytes())
    }

    /// This label with another registry version, and other last four bytes.
    pub(crate) fn with_tail(mut self, version: u8, tail: [u8; 4]) -> Ul {
        self.0[VERSION_BYTE] = version;
        self.0[12..].copy_from_slice(&tail);
        self
    }

    pub(crate) fn from_slice(bytes: &[u8]) -> Option<Ul> {
        bytes.try_into().ok().map(Ul)
    }

    /// Equality without the registry version byte, in which writers differ.
    pub fn is(&self, other: &Ul) -> bool {
        self.shares(other, 16)
    }

    /// Whether the first `count` bytes agree, the version byte aside.
    pub(crate) fn shares(&self, other: &Ul, count: usize) -> bool {
        (0..count).all(|index| index == VERSION_BYTE || self.0[index] == other.0[index])
    }

    pub(crate) fn is_fill(&self) -> bool {
        self.is(&FILL)
    }

    pub(crate) fn is_partition(&self) -> bool {
        self.shares(&PARTITION, 13) && (2..=4).contains(&self.0[13])
    }

    /// A system item or an essence element under a registered generic container key (ST 379-2).
    pub(crate) fn is_generic_container(&self) -> bool {
        self.0[8..12] == [0x0d, 0x01, 0x03, 0x01]
    }

    pub(crate) fn is_system_item(&self) -> bool {
        self.0[4] == 0x02 && self.is_generic_container() && matches!(self.0[12], 0x04 | 0x14)
    }

    /// A set of RDD 18, which MXF Live 7 would have in a content package without ANC around it.
    pub(crate) fn is_acquisition_set(&self) -> bool {
        self.shares(&LENS_SET, 12)
    }

    /// For an essence element, the number of the track that it belongs to.
    pub(crate) fn track_number(&self) -> u32 {
        u32::from_be_bytes([self.0[12], self.0[13], self.0[14], self.0[15]])
    }
}

impl fmt::Display for Ul {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            if index > 0 && index % 4 == 0 {
                f.write_str(".")?;
            }
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Ul {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
