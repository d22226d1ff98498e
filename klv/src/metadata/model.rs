//! The structural classes and properties in use (ST 377-1 annexes A to F).

use crate::label::{STRUCTURAL_SET, Ul};

/// A structural class, by byte 15 of its set's key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class(u8);

impl Class {
    pub(super) const fn key(self) -> Ul {
        let mut key = STRUCTURAL_SET;
        key.0[14] = self.0;
        key
    }
}

pub(super) mod class {
    use super::Class;

    pub(crate) const SEQUENCE: Class = Class(0x0f);
    pub(crate) const SOURCE_CLIP: Class = Class(0x11);
    pub(crate) const TIMECODE: Class = Class(0x14);
    pub(crate) const CONTENT_STORAGE: Class = Class(0x18);
    pub(crate) const CONTAINER_DATA: Class = Class(0x23);
    pub(crate) const CDCI_DESCRIPTOR: Class = Class(0x28);
    pub(crate) const PREFACE: Class = Class(0x2f);
    pub(crate) const IDENTIFICATION: Class = Class(0x30);
    pub(crate) const MATERIAL_PACKAGE: Class = Class(0x36);
    pub(crate) const SOURCE_PACKAGE: Class = Class(0x37);
    pub(crate) const STATIC_TRACK: Class = Class(0x3a);
    pub(crate) const TIMELINE_TRACK: Class = Class(0x3b);
    pub(crate) const DM_SEGMENT: Class = Class(0x41);
    pub(crate) const DATA_DESCRIPTOR: Class = Class(0x43);
    pub(crate) const MULTIPLE_DESCRIPTOR: Class = Class(0x44);
    pub(crate) const WAVE_DESCRIPTOR: Class = Class(0x48);
    pub(crate) const MPEG_DESCRIPTOR: Class = Class(0x51);
    pub(crate) const ANC_DESCRIPTOR: Class = Class(0x5c);
}

/// A property with a static tag. Its label is for the primer of what we write.
#[derive(Clone, Copy)]
pub(crate) struct Property {
    pub tag: u16,
    pub label: Ul,
}

pub(super) mod property {
    use super::{Property, Ul};

    const fn fixed(tag: u16, version: u8, item: u64) -> Property {
        Property {
            tag,
            label: Ul::new(0x060e2b34_01010100 << 64 | (version as u128) << 64 | item as u128),
        }
    }

    pub(crate) const INSTANCE_UID: Property = fixed(0x3c0a, 1, 0x01011502_00000000);

    pub(crate) const LAST_MODIFIED: Property = fixed(0x3b02, 2, 0x07020110_02040000);
    pub(crate) const CONTENT_STORAGE: Property = fixed(0x3b03, 2, 0x06010104_02010000);
    pub(crate) const VERSION: Property = fixed(0x3b05, 2, 0x03010201_05000000);
    pub(crate) const IDENTIFICATIONS: Property = fixed(0x3b06, 2, 0x06010104_06040000);
    pub(crate) const OPERATIONAL_PATTERN: Property = fixed(0x3b09, 5, 0x01020203_00000000);
    pub(crate) const ESSENCE_CONTAINERS: Property = fixed(0x3b0a, 5, 0x01020210_02010000);
    pub(crate) const DM_SCHEMES: Property = fixed(0x3b0b, 5, 0x01020210_02020000);

    pub(crate) const COMPANY_NAME: Property = fixed(0x3c01, 2, 0x05200701_02010000);
    pub(crate) const PRODUCT_NAME: Property = fixed(0x3c02, 2, 0x05200701_03010000);
    pub(crate) const VERSION_STRING: Property = fixed(0x3c04, 2, 0x05200701_05010000);
    pub(crate) const PRODUCT_UID: Property = fixed(0x3c05, 2, 0x05200701_07000000);
    pub(crate) const MODIFICATION_DATE: Property = fixed(0x3c06, 2, 0x07020110_02030000);
    pub(crate) const THIS_GENERATION: Property = fixed(0x3c09, 2, 0x05200701_01000000);

    pub(crate) const PACKAGES: Property = fixed(0x1901, 2, 0x06010104_05010000);
    pub(crate) const CONTAINER_DATA: Property = fixed(0x1902, 2, 0x06010104_05020000);
    pub(crate) const LINKED_PACKAGE: Property = fixed(0x2701, 2, 0x06010106_01000000);
    pub(crate) const INDEX_SID: Property = fixed(0x3f06, 4, 0x01030405_00000000);
    pub(crate) const BODY_SID: Property = fixed(0x3f07, 4, 0x01030404_00000000);

    pub(crate) const PACKAGE_UID: Property = fixed(0x4401, 1, 0x01011510_00000000);
    pub(crate) const PACKAGE_NAME: Property = fixed(0x4402, 1, 0x01030302_01000000);
    pub(crate) const TRACKS: Property = fixed(0x4403, 2, 0x06010104_06050000);
    pub(crate) const PACKAGE_MODIFIED: Property = fixed(0x4404, 2, 0x07020110_02050000);
    pub(crate) const PACKAGE_CREATED: Property = fixed(0x4405, 2, 0x07020110_01030000);
    pub(crate) const DESCRIPTOR: Property = fixed(0x4701, 2, 0x06010104_02030000);

    pub(crate) const TRACK_ID: Property = fixed(0x4801, 2, 0x01070101_00000000);
    pub(crate) const TRACK_NAME: Property = fixed(0x4802, 2, 0x01070102_01000000);
    pub(crate) const SEQUENCE: Property = fixed(0x4803, 2, 0x06010104_02040000);
    pub(crate) const TRACK_NUMBER: Property = fixed(0x4804, 2, 0x01040103_00000000);
    pub(crate) const EDIT_RATE: Property = fixed(0x4b01, 2, 0x05300405_00000000);
    pub(crate) const ORIGIN: Property = fixed(0x4b02, 2, 0x07020103_01030000);

    pub(crate) const DATA_DEFINITION: Property = fixed(0x0201, 2, 0x04070100_00000000);
    pub(crate) const DURATION: Property = fixed(0x0202, 2, 0x07020201_01030000);
    pub(crate) const COMPONENTS: Property = fixed(0x1001, 2, 0x06010104_06090000);
    pub(crate) const SOURCE_PACKAGE_ID: Property = fixed(0x1101, 2, 0x06010103_01000000);
    pub(crate) const SOURCE_TRACK_ID: Property = fixed(0x1102, 2, 0x06010103_02000000);
    pub(crate) const START_POSITION: Property = fixed(0x1201, 2, 0x07020103_01040000);
    pub(crate) const START_TIMECODE: Property = fixed(0x1501, 2, 0x07020103_01050000);
    pub(crate) const TIMECODE_BASE: Property = fixed(0x1502, 2, 0x04040101_02060000);
    pub(crate) const DROP_FRAME: Property = fixed(0x1503, 1, 0x04040101_05000000);
    pub(crate) const DM_FRAMEWORK: Property = fixed(0x6101, 5, 0x06010104_020c0000);

    pub(crate) const SAMPLE_RATE: Property = fixed(0x3001, 1, 0x04060101_00000000);
    pub(crate) const CONTAINER_DURATION: Property = fixed(0x3002, 1, 0x04060102_00000000);
    pub(crate) const ESSENCE_CONTAINER: Property = fixed(0x3004, 2, 0x06010104_01020000);
    pub(crate) const LINKED_TRACK: Property = fixed(0x3006, 5, 0x06010103_05000000);
    pub(crate) const FILE_DESCRIPTORS: Property = fixed(0x3f01, 4, 0x06010104_060b0000);

    pub(crate) const PICTURE_CODING: Property = fixed(0x3201, 2, 0x04010601_00000000);
    pub(crate) const STORED_HEIGHT: Property = fixed(0x3202, 1, 0x04010502_01000000);
    pub(crate) const STORED_WIDTH: Property = fixed(0x3203, 1, 0x04010502_02000000);
    pub(crate) const SAMPLED_HEIGHT: Property = fixed(0x3204, 1, 0x04010501_07000000);
    pub(crate) const SAMPLED_WIDTH: Property = fixed(0x3205, 1, 0x04010501_08000000);
    pub(crate) const SAMPLED_X_OFFSET: Property = fixed(0x3206, 1, 0x04010501_09000000);
    pub(crate) const SAMPLED_Y_OFFSET: Property = fixed(0x3207, 1, 0x04010501_0a000000);
    pub(crate) const DISPLAY_HEIGHT: Property = fixed(0x3208, 1, 0x04010501_0b000000);
    pub(crate) const DISPLAY_WIDTH: Property = fixed(0x3209, 1, 0x04010501_0c000000);
    pub(crate) const DISPLAY_X_OFFSET: Property = fixed(0x320a, 1, 0x04010501_0d000000);
    pub(crate) const DISPLAY_Y_OFFSET: Property = fixed(0x320b, 1, 0x04010501_0e000000);
    pub(crate) const VIDEO_LINE_MAP: Property = fixed(0x320d, 2, 0x04010302_05000000);
    pub(crate) const FIELD_DOMINANCE: Property = fixed(0x3212, 2, 0x04010301_06000000);
    pub(crate) const ASPECT_RATIO: Property = fixed(0x320e, 1, 0x04010101_01000000);
    pub(crate) const FRAME_LAYOUT: Property = fixed(0x320c, 1, 0x04010301_04000000);
    pub(crate) const TRANSFER: Property = fixed(0x3210, 2, 0x04010201_01010200);
    pub(crate) const IMAGE_START_OFFSET: Property = fixed(0x3213, 2, 0x04180102_00000000);
    pub(crate) const SIGNAL_STANDARD: Property = fixed(0x3215, 5, 0x04050113_00000000);
    pub(crate) const PRIMARIES: Property = fixed(0x3219, 9, 0x04010201_01060100);
    pub(crate) const CODING_EQUATIONS: Property = fixed(0x321a, 2, 0x04010201_01030100);
    pub(crate) const COMPONENT_DEPTH: Property = fixed(0x3301, 2, 0x04010503_0a000000);
    pub(crate) const HORIZONTAL_SUBSAMPLING: Property = fixed(0x3302, 1, 0x04010501_05000000);
    pub(crate) const COLOUR_SITING: Property = fixed(0x3303, 1, 0x04010501_06000000);
    pub(crate) const BLACK_LEVEL: Property = fixed(0x3304, 1, 0x04010503_03000000);
    pub(crate) const WHITE_LEVEL: Property = fixed(0x3305, 1, 0x04010503_04000000);
    pub(crate) const COLOUR_RANGE: Property = fixed(0x3306, 2, 0x04010503_05000000);
    pub(crate) const VERTICAL_SUBSAMPLING: Property = fixed(0x3308, 2, 0x04010501_10000000);
    pub(crate) const ALPHA_DEPTH: Property = fixed(0x3309, 2, 0x04010503_07000000);
    pub(crate) const REVERSED_BYTE_ORDER: Property = fixed(0x330b, 5, 0x03010201_0a000000);
    pub(crate) const PIXEL_LAYOUT: Property = fixed(0x3401, 2, 0x04010503_06000000);
    pub(crate) const SCANNING_DIRECTION: Property = fixed(0x3405, 5, 0x04010404_01000000);
    pub(crate) const COMPONENT_MAXIMUM: Property = fixed(0x3406, 5, 0x04010503_0b000000);
    pub(crate) const COMPONENT_MINIMUM: Property = fixed(0x3407, 5, 0x04010503_0c000000);

    pub(crate) const QUANTIZATION_BITS: Property = fixed(0x3d01, 4, 0x04020303_04000000);
    pub(crate) const LOCKED: Property = fixed(0x3d02, 4, 0x04020301_04000000);
    pub(crate) const AUDIO_RATE: Property = fixed(0x3d03, 5, 0x04020301_01010000);
    pub(crate) const SOUND_CODING: Property = fixed(0x3d06, 2, 0x04020402_00000000);
    pub(crate) const CHANNEL_COUNT: Property = fixed(0x3d07, 5, 0x04020101_04000000);
    pub(crate) const BYTES_PER_SECOND: Property = fixed(0x3d09, 5, 0x04020303_05000000);
    pub(crate) const BLOCK_ALIGN: Property = fixed(0x3d0a, 5, 0x04020302_01000000);
}

/// The labels of properties that have no static tag.
pub(super) mod dynamic {
    use super::Ul;

    pub(crate) const SUB_DESCRIPTORS: Ul = Ul::new(0x060e2b34_01010109_06010104_06100000);

    pub(crate) const MPEG_CONTENT_TYPE: Ul = Ul::new(0x060e2b34_01010105_04010602_01040000);
    pub(crate) const MPEG_PROFILE_AND_LEVEL: Ul = Ul::new(0x060e2b34_01010105_04010602_010a0000);

    pub(crate) const AVC_PROFILE: Ul = Ul::new(0x060e2b34_0101010e_04010606_010a0000);
    pub(crate) const AVC_CONSTRAINTS: Ul = Ul::new(0x060e2b34_0101010e_04010606_010c0000);
    pub(crate) const AVC_DECODING_DELAY: Ul = Ul::new(0x060e2b34_0101010e_04010606_010e0000);

    pub(crate) const HEVC_PROFILE: Ul = Ul::new(0x060e2b34_0101010e_04010606_020a0000);
    pub(crate) const HEVC_DECODING_DELAY: Ul = Ul::new(0x060e2b34_0101010e_04010606_020e0000);
}
