//! Reads CMAF headers, whoever wrote them.

use bytes::Bytes;
use mp4_atom::{Audio, Av1c, Avcc, Btrt, Decode, Esds, Hvcc, Mdhd, PlainText, Trex, Visual, VpcC};
use mxf_klv::Rate;
use xxhash_rust::xxh3::xxh3_64;

use super::common::{ROLE_SCHEME, SWITCHING_SCHEME};
use super::look::read_look;
use super::tree::{Node, boxes, malformed};
use crate::error::CmafError;
use crate::look::Look;
use crate::track::{Kind, Track};

/// Its version, flags and count of entries.
const STSD_FIELDS: usize = 8;

/// Manifests quote it, so it must be plain.
fn word(text: &str) -> Option<String> {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte));
    (is_plain && (1..=64).contains(&text.len())).then(|| text.into())
}

/// What a sample entry says.
#[derive(Default)]
struct Entry {
    codec: String,
    size: (u16, u16),
    sound: (u16, u32),
    bandwidth: u32,
    look: Look,
}

fn avc(name: &str, avcc: &Avcc) -> String {
    format!(
        "{name}.{:02x}{:02x}{:02x}",
        avcc.avc_profile_indication, avcc.profile_compatibility, avcc.avc_level_indication
    )
}

/// ISO/IEC 14496-15, E.3.
fn hevc(name: &str, hvcc: &Hvcc) -> String {
    let space = ["", "A", "B", "C"][usize::from(hvcc.general_profile_space & 3)];
    let compatibility = u32::from_be_bytes(hvcc.general_profile_compatibility_flags).reverse_bits();
    let (profile, tier, level) = (
        hvcc.general_profile_idc,
        if hvcc.general_tier_flag { 'H' } else { 'L' },
        hvcc.general_level_idc,
    );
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
fn av1(av1c: &Av1c) -> String {
    let tier = if av1c.seq_tier_0 { 'H' } else { 'M' };
    let depth = 8 + 2 * u8::from(av1c.high_bitdepth) + 2 * u8::from(av1c.twelve_bit);
    format!(
        "av01.{}.{:02}{tier}.{depth:02}",
        av1c.seq_profile, av1c.seq_level_idx_0
    )
}

fn vp9(vpcc: &VpcC) -> String {
    format!(
        "vp09.{:02}.{:02}.{:02}",
        vpcc.profile, vpcc.level, vpcc.bit_depth
    )
}

fn entry(own: Node<'_>) -> Result<(Kind, Entry), CmafError> {
    let (name, mut rest) = (own.kind.escape_ascii().to_string(), own.body);
    let (kind, mut entry) = match &own.kind {
        b"avc1" | b"avc3" | b"hvc1" | b"hev1" | b"av01" | b"vp09" => {
            let Visual { width, height, .. } = Visual::decode(&mut rest)?;
            (
                Kind::Video,
                Entry {
                    size: (width, height),
                    ..Entry::default()
                },
            )
        }
        b"mp4a" | b"ac-3" | b"ec-3" | b"Opus" | b"fLaC" => {
            let Audio {
                channel_count,
                sample_rate,
                ..
            } = Audio::decode(&mut rest)?;
            (
                Kind::Audio,
                Entry {
                    sound: (channel_count, sample_rate.integer().into()),
                    ..Entry::default()
                },
            )
        }
        b"stpp" => {
            return Ok((
                Kind::Text,
                Entry {
                    codec: "stpp.ttml.im1t".into(),
                    ..Entry::default()
                },
            ));
        }
        b"wvtt" | b"evte" | b"urim" => {
            PlainText::decode(&mut rest)?;
            (
                if &own.kind == b"wvtt" {
                    Kind::Text
                } else {
                    Kind::Metadata
                },
                Entry::default(),
            )
        }
        _ => {
            return Err(CmafError::Unsupported(format!(
                "the sample entry `{name}` is not one that we know"
            )));
        }
    };
    let own = Node { body: rest, ..own };
    entry.look = read_look(own);
    entry.bandwidth = own
        .all::<Btrt>()?
        .first()
        .map_or(0, |btrt| btrt.max_bitrate.max(btrt.avg_bitrate));
    entry.codec = match &own.kind {
        b"avc1" | b"avc3" => avc(&name, &own.one()?),
        b"hvc1" | b"hev1" => hevc(&name, &own.one()?),
        b"av01" => av1(&own.one()?),
        b"vp09" => vp9(&own.one()?),
        b"mp4a" => {
            // QuickTime has it one level down.
            let config = own
                .child(b"wave")
                .unwrap_or(own)
                .one::<Esds>()?
                .es_desc
                .dec_config;
            let profile = config
                .dec_specific
                .map(|specific| format!(".{}", specific.profile));
            entry.bandwidth = entry.bandwidth.max(config.max_bitrate);
            format!(
                "mp4a.{:02x}{}",
                config.object_type_indication,
                profile.unwrap_or_default()
            )
        }
        _ => name.to_lowercase(),
    };
    Ok((kind, entry))
}

pub(super) fn is_known_entry(own: Node<'_>) -> bool {
    !matches!(entry(own), Err(CmafError::Unsupported(_)))
}

pub(super) fn moov(header: &[u8]) -> Result<Node<'_>, CmafError> {
    boxes(header)?
        .into_iter()
        .find(|own| &own.kind == b"moov")
        .ok_or_else(|| malformed("the header has no moov"))
}

pub(super) fn sample_table(trak: Node<'_>) -> Result<Node<'_>, CmafError> {
    trak.child(b"mdia")?.child(b"minf")?.child(b"stbl")
}

pub(super) fn first_entry(trak: Node<'_>) -> Result<Node<'_>, CmafError> {
    let stsd = sample_table(trak)?.child(b"stsd")?;
    let entries = Node {
        body: stsd.body.get(STSD_FIELDS..).unwrap_or_default(),
        ..stsd
    }
    .inside()?;
    entries
        .first()
        .copied()
        .ok_or_else(|| malformed("the header has no sample entry"))
}

impl Track {
    /// Reads a CMAF header. `name` goes into paths and manifests as it is.
    pub fn parse(name: &str, header: Bytes) -> Result<Track, CmafError> {
        let moov = moov(&header)?;
        let (&[trak], &[mvex]) = (&moov.children(b"trak")?[..], &moov.children(b"mvex")?[..])
        else {
            return Err(CmafError::Unsupported(
                "a CMAF header has one track, and an mvex".into(),
            ));
        };
        let mdhd = trak.child(b"mdia")?.one::<Mdhd>()?;
        let trex = mvex.one::<Trex>()?;
        let (
            kind,
            Entry {
                codec,
                size,
                sound,
                bandwidth,
                look,
            },
        ) = entry(first_entry(trak)?)?;
        let kinds = trak
            .children(b"udta")?
            .first()
            .map(Node::all::<mp4_atom::Kind>)
            .transpose()?
            .unwrap_or_default();
        let stated = |scheme| {
            kinds
                .iter()
                .find(|kind| kind.scheme_uri == scheme)
                .and_then(|kind| word(&kind.value))
        };
        let (role, stated_set) = (stated(ROLE_SCHEME), stated(SWITCHING_SCHEME));
        let language = word(&mdhd.language).filter(|language| language != "und");
        Ok(Track {
            name: name.into(),
            kind,
            digest: xxh3_64(&header),
            timescale: Rate::new(mdhd.timescale, 1)
                .ok_or_else(|| malformed("the timescale is out of range"))?,
            switching_set: stated_set
                .unwrap_or_else(|| format!("{codec:.4} {language:?} {role:?} {}", sound.0)),
            sample_duration: trex.default_sample_duration,
            sample_flags: trex.default_sample_flags,
            header,
            codec,
            bandwidth,
            size,
            look,
            sound,
            language,
            role,
        })
    }
}
