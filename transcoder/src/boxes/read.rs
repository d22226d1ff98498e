//! Reads CMAF headers, whoever wrote them.

use bytes::Bytes;
use mp4_atom::esds::DecoderConfig;
use mp4_atom::{Audio, Av1c, Avcc, Btrt, Decode, Esds, Hvcc, Mdhd, PlainText, Trex, Visual, VpcC};
use mxf_klv::Rate;
use xxhash_rust::xxh3::xxh3_64;

use super::appearance::read_appearance;
use super::common::{ROLE_SCHEME, SWITCHING_SCHEME};
use super::tree::{BoxRef, boxes, malformed};
use crate::appearance::Appearance;
use crate::error::CmafError;
use crate::track::{Kind, Track};

/// The size of an `stsd`'s version, flags and count of entries.
const STSD_FIELDS: usize = 8;

/// `text`, if it is plain enough for manifests to quote.
fn plain_word(text: &str) -> Option<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
    if !text.bytes().all(is_plain) || !(1..=64).contains(&text.len()) {
        return None;
    }
    Some(text.into())
}

/// What a sample entry says.
#[derive(Default)]
struct SampleEntry {
    codec: String,
    width: u16,
    height: u16,
    channels: u16,
    sample_rate: u32,
    bandwidth: u32,
    appearance: Appearance,
}

fn avc_codec(name: &str, avcc: &Avcc) -> String {
    format!(
        "{name}.{:02x}{:02x}{:02x}",
        avcc.avc_profile_indication, avcc.profile_compatibility, avcc.avc_level_indication
    )
}

/// ISO/IEC 14496-15, E.3.
fn hevc_codec(name: &str, hvcc: &Hvcc) -> String {
    let space = ["", "A", "B", "C"][usize::from(hvcc.general_profile_space & 3)];
    let compatibility = u32::from_be_bytes(hvcc.general_profile_compatibility_flags).reverse_bits();
    let profile = hvcc.general_profile_idc;
    let tier = if hvcc.general_tier_flag { 'H' } else { 'L' };
    let level = hvcc.general_level_idc;
    let constraints = String::from_iter(
        hvcc.general_constraint_indicator_flags
            .map(|byte| format!(".{byte:02X}")),
    );
    format!(
        "{name}.{space}{profile}.{compatibility:X}.{tier}{level}{}",
        constraints.trim_end_matches(".00")
    )
}

/// AV1 in ISO BMFF, section 5.
fn av1_codec(av1c: &Av1c) -> String {
    let tier = if av1c.seq_tier_0 { 'H' } else { 'M' };
    let depth = 8 + 2 * u8::from(av1c.high_bitdepth) + 2 * u8::from(av1c.twelve_bit);
    format!(
        "av01.{}.{:02}{tier}.{depth:02}",
        av1c.seq_profile, av1c.seq_level_idx_0
    )
}

fn vp9_codec(vpcc: &VpcC) -> String {
    format!(
        "vp09.{:02}.{:02}.{:02}",
        vpcc.profile, vpcc.level, vpcc.bit_depth
    )
}

fn read_entry(node: BoxRef<'_>) -> Result<(Kind, SampleEntry), CmafError> {
    let name = node.kind.escape_ascii().to_string();
    let mut rest = node.body;
    let mut entry = SampleEntry::default();
    let kind = match &node.kind {
        b"avc1" | b"avc3" | b"hvc1" | b"hev1" | b"av01" | b"vp09" => {
            let visual = Visual::decode(&mut rest)?;
            entry.width = visual.width;
            entry.height = visual.height;
            Kind::Video
        }
        b"mp4a" | b"ac-3" | b"ec-3" | b"Opus" | b"fLaC" => {
            let audio = Audio::decode(&mut rest)?;
            entry.channels = audio.channel_count;
            entry.sample_rate = audio.sample_rate.integer().into();
            Kind::Audio
        }
        b"stpp" => {
            entry.codec = "stpp.ttml.im1t".into();
            return Ok((Kind::Text, entry));
        }
        b"wvtt" => {
            PlainText::decode(&mut rest)?;
            Kind::Text
        }
        b"evte" | b"urim" => {
            PlainText::decode(&mut rest)?;
            Kind::Metadata
        }
        _ => {
            return Err(CmafError::Unsupported(format!(
                "the sample entry `{name}` is not one that we know"
            )));
        }
    };
    // Boxes follow the entry's own fields.
    let node = BoxRef { body: rest, ..node };
    entry.appearance = read_appearance(node);
    if let Some(btrt) = node.all::<Btrt>()?.first() {
        entry.bandwidth = btrt.max_bitrate.max(btrt.avg_bitrate);
    }
    entry.codec = match &node.kind {
        b"avc1" | b"avc3" => avc_codec(&name, &node.one()?),
        b"hvc1" | b"hev1" => hevc_codec(&name, &node.one()?),
        b"av01" => av1_codec(&node.one()?),
        b"vp09" => vp9_codec(&node.one()?),
        b"mp4a" => {
            // QuickTime has it one level down.
            let parent = node.child(b"wave").unwrap_or(node);
            let config = parent.one::<Esds>()?.es_desc.dec_config;
            entry.bandwidth = entry.bandwidth.max(config.max_bitrate);
            mp4a_codec(&config)
        }
        _ => name.to_lowercase(),
    };
    Ok((kind, entry))
}

fn mp4a_codec(config: &DecoderConfig) -> String {
    let object_type = config.object_type_indication;
    match &config.dec_specific {
        Some(specific) => format!("mp4a.{object_type:02x}.{}", specific.profile),
        None => format!("mp4a.{object_type:02x}"),
    }
}

pub(super) fn is_known_entry(node: BoxRef<'_>) -> bool {
    !matches!(read_entry(node), Err(CmafError::Unsupported(_)))
}

pub(super) fn moov(header: &[u8]) -> Result<BoxRef<'_>, CmafError> {
    boxes(header)?
        .into_iter()
        .find(|node| &node.kind == b"moov")
        .ok_or_else(|| malformed("the header has no moov"))
}

pub(super) fn sample_table(trak: BoxRef<'_>) -> Result<BoxRef<'_>, CmafError> {
    trak.child(b"mdia")?.child(b"minf")?.child(b"stbl")
}

pub(super) fn first_entry(trak: BoxRef<'_>) -> Result<BoxRef<'_>, CmafError> {
    let stsd = sample_table(trak)?.child(b"stsd")?;
    let body = stsd.body.get(STSD_FIELDS..).unwrap_or_default();
    let entries = BoxRef { body, ..stsd }.inside()?;
    entries
        .first()
        .copied()
        .ok_or_else(|| malformed("the header has no sample entry"))
}

impl Track {
    /// Reads a CMAF header. `name` goes into paths and manifests as it is.
    pub fn parse(name: &str, header: Bytes) -> Result<Track, CmafError> {
        let moov = moov(&header)?;
        let traks = moov.children(b"trak")?;
        let mvexes = moov.children(b"mvex")?;
        let (&[trak], &[mvex]) = (&traks[..], &mvexes[..]) else {
            return Err(CmafError::Unsupported(
                "a CMAF header has one track, and an mvex".into(),
            ));
        };
        let mdhd = trak.child(b"mdia")?.one::<Mdhd>()?;
        let trex = mvex.one::<Trex>()?;
        let (kind, entry) = read_entry(first_entry(trak)?)?;
        let kind_boxes = match trak.children(b"udta")?.first() {
            Some(udta) => udta.all::<mp4_atom::Kind>()?,
            None => Vec::new(),
        };
        let stated = |scheme| {
            let found = kind_boxes.iter().find(|kind| kind.scheme_uri == scheme)?;
            plain_word(&found.value)
        };
        let role = stated(ROLE_SCHEME);
        let language = plain_word(&mdhd.language).filter(|language| language != "und");
        let timescale = Rate::new(mdhd.timescale, 1)
            .ok_or_else(|| malformed("the timescale is out of range"))?;
        let switching_set = stated(SWITCHING_SCHEME).unwrap_or_else(|| {
            format!(
                "{:.4} {language:?} {role:?} {}",
                entry.codec, entry.channels
            )
        });
        Ok(Track {
            name: name.into(),
            kind,
            digest: xxh3_64(&header),
            timescale,
            switching_set,
            sample_duration: trex.default_sample_duration,
            sample_flags: trex.default_sample_flags,
            header,
            codec: entry.codec,
            bandwidth: entry.bandwidth,
            width: entry.width,
            height: entry.height,
            appearance: entry.appearance,
            channels: entry.channels,
            sample_rate: entry.sample_rate,
            language,
            role,
        })
    }
}
