//! Reads boxes and CMAF headers, whoever wrote them.

use bytes::Bytes;
use mp4_atom::{Audio, Avcc, Btrt, Codec, Decode, Hvcc, Moov, Visual};
use mxf_klv::Rate;
use xxhash_rust::xxh3::xxh3_64;

use super::{BOX_HEADER, ROLE_SCHEME, SWITCHING_SCHEME};
use crate::track::{CmafError, Kind, Track};

type Name = [u8; 4];

pub(super) fn malformed(cause: impl Into<String>) -> CmafError {
    CmafError::Malformed(cause.into())
}

/// The type and the whole size of the box that `bytes` start with; `None` until there are enough to tell.
pub fn box_head(bytes: &[u8]) -> Result<Option<(Name, u64)>, CmafError> {
    let Some((&[a, b, c, d, kind @ ..], rest)) = bytes.split_first_chunk::<BOX_HEADER>() else { return Ok(None) };
    let (size, least) = match (u32::from_be_bytes([a, b, c, d]), rest.first_chunk()) {
        (1, None) => return Ok(None),
        (1, Some(&large)) => (u64::from_be_bytes(large), 2 * BOX_HEADER),
        (size, _) => (size.into(), BOX_HEADER),
    };
    if size < least as u64 || !kind.iter().all(u8::is_ascii_graphic) {
        return Err(malformed(format!("`{}` of {size} bytes is not a box", kind.escape_ascii())));
    }
    Ok(Some((kind, size)))
}

/// Each top-level box: its type, and all of it.
pub(super) fn boxes(mut bytes: &[u8]) -> Result<Vec<(Name, &[u8])>, CmafError> {
    let mut found = Vec::new();
    while !bytes.is_empty() {
        let split =
            box_head(bytes)?.and_then(|(kind, size)| Some((kind, bytes.split_at_checked(size.try_into().ok()?)?)));
        let (kind, (own, rest)) = split.ok_or_else(|| malformed(format!("box {} is cut short", found.len() + 1)))?;
        found.push((kind, own));
        bytes = rest;
    }
    Ok(found)
}

/// Manifests quote it, so it must be plain.
fn word(text: &str) -> Option<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte));
    (is_plain && (1..=64).contains(&text.len())).then(|| text.into())
}

/// What a sample entry says.
#[derive(Default)]
struct Entry {
    codec: String,
    size: (u16, u16),
    sound: (u16, u32),
    bandwidth: u32,
}

fn peak(btrt: &Option<Btrt>) -> u32 {
    btrt.as_ref().map_or(0, |btrt| btrt.max_bitrate.max(btrt.avg_bitrate))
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
    let (profile, tier, level) =
        (hvcc.general_profile_idc, if hvcc.general_tier_flag { 'H' } else { 'L' }, hvcc.general_level_idc);
    let constraints = String::from_iter(hvcc.general_constraint_indicator_flags.map(|byte| format!(".{byte:02X}")));
    format!("{name}.{space}{profile}.{compatibility:X}.{tier}{level}{}", constraints.trim_end_matches(".00"))
}

fn entry(codec: &Codec) -> Option<(Kind, Entry)> {
    let video = |codec, visual: &Visual, btrt| {
        (Kind::Video, Entry { codec, size: (visual.width, visual.height), bandwidth: peak(btrt), ..Entry::default() })
    };
    let audio = |codec, audio: &Audio, bandwidth| {
        let sound = (audio.channel_count, audio.sample_rate.integer().into());
        (Kind::Audio, Entry { codec, sound, bandwidth, ..Entry::default() })
    };
    let other =
        |kind, codec: &str, btrt| (kind, Entry { codec: codec.into(), bandwidth: peak(btrt), ..Entry::default() });
    Some(match codec {
        Codec::Avc1(own) => video(avc("avc1", &own.avcc), &own.visual, &own.btrt),
        Codec::Avc3(own) => video(avc("avc3", &own.avcc), &own.visual, &own.btrt),
        Codec::Hvc1(own) => video(hevc("hvc1", &own.hvcc), &own.visual, &own.btrt),
        Codec::Hev1(own) => video(hevc("hev1", &own.hvcc), &own.visual, &own.btrt),
        Codec::Mp4a(own) => {
            let config = &own.esds.es_desc.dec_config;
            let profile = config.dec_specific.as_ref().map(|specific| format!(".{}", specific.profile));
            let codec = format!("mp4a.{:02x}{}", config.object_type_indication, profile.unwrap_or_default());
            audio(codec, &own.audio, peak(&own.btrt).max(config.max_bitrate))
        }
        Codec::Ac3(own) => audio("ac-3".into(), &own.audio, 0),
        Codec::Eac3(own) => audio("ec-3".into(), &own.audio, 0),
        Codec::Opus(own) => audio("opus".into(), &own.audio, 0),
        Codec::Wvtt(own) => other(Kind::Text, "wvtt", &own.btrt),
        Codec::Unknown(name, _) if *name == b"stpp".into() => other(Kind::Text, "stpp.ttml.im1t", &None),
        Codec::Evte(own) => other(Kind::Metadata, "evte", &own.btrt),
        Codec::Urim(own) => other(Kind::Metadata, "urim", &own.btrt),
        _ => return None,
    })
}

impl Track {
    /// Reads a CMAF header. `name` goes into paths and manifests as it is.
    pub fn parse(name: &str, header: Bytes) -> Result<Track, CmafError> {
        let moov = boxes(&header)?.into_iter().find(|(kind, _)| kind == b"moov");
        let moov = Moov::decode(&mut moov.ok_or_else(|| malformed("the header has no moov"))?.1)?;
        let ([trak], Some(trex)) = (&moov.trak[..], moov.mvex.as_ref().and_then(|mvex| mvex.trex.first())) else {
            return Err(CmafError::Unsupported("a CMAF header has one track, and an mvex".into()));
        };
        let (kind, Entry { codec, size, sound, bandwidth }) = (trak.mdia.minf.stbl.stsd.codecs.first().and_then(entry))
            .ok_or_else(|| CmafError::Unsupported("the header's sample entry is not one that we know".into()))?;
        let mut kinds = trak.udta.iter().flat_map(|udta| &udta.kind);
        let role = kinds.clone().find(|kind| kind.scheme_uri == ROLE_SCHEME).and_then(|kind| word(&kind.value));
        let stated_set = kinds.find(|kind| kind.scheme_uri == SWITCHING_SCHEME).and_then(|kind| word(&kind.value));
        let language = word(&trak.mdia.mdhd.language).filter(|language| language != "und");
        Ok(Track {
            name: name.into(),
            kind,
            digest: xxh3_64(&header),
            timescale: Rate::new(trak.mdia.mdhd.timescale, 1)
                .ok_or_else(|| malformed("the timescale is out of range"))?,
            switching_set: stated_set.unwrap_or_else(|| format!("{codec:.4} {language:?} {role:?} {}", sound.0)),
            sample_duration: trex.default_sample_duration,
            sample_flags: trex.default_sample_flags,
            header,
            codec,
            bandwidth,
            size,
            sound,
            language,
            role,
        })
    }
}
