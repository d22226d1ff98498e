//! Writes CMAF headers. What manifests say of a track is read back from its header, as it is for anyone else's.

use mp4_atom::esds::{DecoderConfig, DecoderSpecific, EsDescriptor};
use mp4_atom::{
    Audio, Avc1, Avc3, Avcc, AvccExt, Btrt, Codec, Colr, Dinf, Dref, DrefEntry, Edts, Elst,
    ElstEntry, Encode, Esds, Evte, Ftyp, Hdlr, Hev1, Hvc1, HvcCArray, Hvcc, Kind, Mdhd, Mdia,
    MetaData, Metx, Minf, Moov, Mp4a, Mvex, Mvhd, Nmhd, Pasp, PlainText, SchemeIdEntry, Silb, Smhd,
    Stbl, Stco, Sthd, Stsd, Stss, Tkhd, Trak, Trex, Udta, Uri, Urim, Url, Visual, Vmhd, VttC, Wvtt,
};
use mxf_klv::HevcSequence;

use super::common::{ROLE_SCHEME, SWITCHING_SCHEME, TRACK_ID};
use super::timed::Carriage;
use crate::coding::{Family, Parameters};
use crate::error::CmafError;
use crate::track::Track;

const AAC_LOW_COMPLEXITY: u8 = 2;
const MPEG4_AUDIO: u8 = 0x40;
const AUDIO_STREAM: u8 = 5;
/// The most that one channel of an AAC frame may take.
const AAC_FRAME_BYTES: u32 = 768;
/// Profiles whose `avcC` has no chroma and depth fields (ISO/IEC 14496-15, 5.3.3.1).
const PLAIN_AVC_PROFILES: [u8; 3] = [66, 77, 88];
const MESSAGES_URI: &str = "urn:mpeg:dash:event:2012";
const TTML_NAMESPACE: &str = "http://www.w3.org/ns/ttml";

#[derive(Clone, Copy)]
pub(crate) struct Bitrate {
    pub average: u32,
    pub peak: u32,
}

/// What a header says besides its sample entry.
pub(crate) struct Label<'a> {
    pub name: &'a str,
    pub switching_set: &'a str,
    pub role: &'a str,
    pub language: Option<&'a str>,
    pub timescale: u32,
    pub sample_duration: u32,
    pub bitrate: Bitrate,
}

impl Label<'_> {
    fn btrt(&self, buffer_size_db: u32) -> Option<Btrt> {
        Some(Btrt {
            buffer_size_db,
            max_bitrate: self.bitrate.peak,
            avg_bitrate: self.bitrate.average,
        })
    }
}

/// `delay` is what every composition offset has added so that none is negative; an edit list takes it off again.
/// FFmpeg shows pictures late by the most negative offset, which would spoil lip sync.
pub(crate) fn video_track(
    label: &Label,
    own: &Parameters,
    is_inband: bool,
    delay: u64,
) -> Result<Track, CmafError> {
    let [
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
    ] = own.sps.signal.codes().map(u16::from);
    let full_range_flag = own.sps.signal.is_full_range;
    let colr = Some(Colr::Nclx {
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
        full_range_flag,
    });
    let (h_spacing, v_spacing) = own
        .sps
        .pixel_aspect
        .map_or((1, 1), |(across, down)| (across.into(), down.into()));
    let (pasp, btrt) = (
        Some(Pasp {
            h_spacing,
            v_spacing,
        }),
        label.btrt(label.bitrate.peak / 8),
    );
    let visual = Visual {
        data_reference_index: 1,
        width: own.sps.width,
        height: own.sps.height,
        ..Visual::default()
    };
    let entry = match (&own.sps.family, is_inband) {
        (Family::Avc, false) => Avc1 {
            visual,
            avcc: avcc(own),
            btrt,
            colr,
            pasp,
            ..Avc1::default()
        }
        .into(),
        (Family::Avc, true) => Avc3 {
            visual,
            avcc: avcc(own),
            btrt,
            colr,
            pasp,
            ..Avc3::default()
        }
        .into(),
        (Family::Hevc(sps), false) => Hvc1 {
            visual,
            hvcc: hvcc(own, sps, true),
            btrt,
            colr,
            pasp,
            ..Hvc1::default()
        }
        .into(),
        (Family::Hevc(sps), true) => Hev1 {
            visual,
            hvcc: hvcc(own, sps, false),
            btrt,
            colr,
            pasp,
            ..Hev1::default()
        }
        .into(),
    };
    let mut trak = trak(b"vide", label, entry);
    trak.tkhd.width = u16::try_from(u32::from(own.sps.width) * h_spacing / v_spacing)
        .unwrap_or(own.sps.width)
        .into();
    trak.tkhd.height = own.sps.height.into();
    trak.mdia.minf.vmhd = Some(Vmhd::default());
    // CMAF says with an empty one that not every sample is a sync sample.
    trak.mdia.minf.stbl.stss = Some(Stss::default());
    let edit = ElstEntry {
        segment_duration: 0,
        media_time: Some(delay),
        media_rate: 1.into(),
    };
    trak.edts = (delay > 0).then(|| Edts {
        elst: Some(Elst {
            entries: vec![edit],
        }),
    });
    Track::parse(label.name, header(label, trak, None)?.into())
}

fn avcc(own: &Parameters) -> Avcc {
    let [profile, compatibility, level] = [0, 1, 2].map(|at| own.sps.profile_and_level[at]);
    Avcc {
        configuration_version: 1,
        avc_profile_indication: profile,
        profile_compatibility: compatibility,
        avc_level_indication: level,
        length_size: 4,
        sequence_parameter_sets: own.sequence_sets.clone(),
        picture_parameter_sets: own.picture_sets.clone(),
        ext: (!PLAIN_AVC_PROFILES.contains(&profile)).then(|| AvccExt {
            chroma_format: own.sps.chroma_format,
            bit_depth_luma: own.sps.luma_depth,
            bit_depth_chroma: own.sps.chroma_depth,
            sequence_parameter_sets_ext: Vec::new(),
        }),
    }
}

/// `completeness` says that the samples hold no parameter sets (ISO/IEC 14496-15, 8.3.3.1).
fn hvcc(own: &Parameters, sps: &HevcSequence, completeness: bool) -> Hvcc {
    let [profile, a, b, c, d, constraints @ .., level] = sps.profile_and_level;
    let mut sets: Vec<_> = own
        .sequence_sets
        .iter()
        .chain(&own.picture_sets)
        .cloned()
        .collect();
    sets.sort_by_key(|set| set[0]);
    let arrays = sets.chunk_by(|a, b| a[0] == b[0]);
    Hvcc {
        general_profile_space: profile >> 6,
        general_tier_flag: profile & 0x20 != 0,
        general_profile_idc: profile & 0x1f,
        general_profile_compatibility_flags: [a, b, c, d],
        general_constraint_indicator_flags: constraints,
        general_level_idc: level,
        chroma_format_idc: own.sps.chroma_format,
        bit_depth_luma_minus8: own.sps.luma_depth - 8,
        bit_depth_chroma_minus8: own.sps.chroma_depth - 8,
        num_temporal_layers: sps.layers,
        temporal_id_nested: sps.is_nested,
        length_size_minus_one: 3,
        arrays: arrays
            .map(|alike| HvcCArray {
                completeness,
                nal_unit_type: alike[0][0] >> 1,
                nalus: alike.into(),
            })
            .collect(),
        ..Hvcc::new()
    }
}

/// The label's timescale is the sample rate.
pub(crate) fn audio_track(
    label: &Label,
    rate_index: u8,
    channels: u16,
) -> Result<Track, CmafError> {
    let buffer = AAC_FRAME_BYTES * u32::from(channels);
    let config = u16::from(AAC_LOW_COMPLEXITY) << 11 | u16::from(rate_index) << 7 | channels << 3;
    let dec_config = DecoderConfig {
        object_type_indication: MPEG4_AUDIO,
        stream_type: AUDIO_STREAM,
        up_stream: 0,
        buffer_size_db: buffer.try_into().unwrap_or_default(),
        max_bitrate: label.bitrate.peak,
        avg_bitrate: label.bitrate.average,
        dec_specific: Some(DecoderSpecific {
            profile: AAC_LOW_COMPLEXITY,
            freq_index: rate_index,
            chan_conf: channels as u8,
            raw: config.to_be_bytes().to_vec(),
        }),
    };
    let entry = Mp4a {
        audio: Audio {
            data_reference_index: 1,
            channel_count: channels,
            sample_size: 16,
            // The field has 16 bits; above that, readers take the rate from the decoder's configuration.
            sample_rate: u16::try_from(label.timescale).unwrap_or(48_000).into(),
        },
        esds: Esds {
            es_desc: EsDescriptor {
                dec_config,
                ..EsDescriptor::default()
            },
        },
        btrt: label.btrt(buffer),
        taic: None,
    };
    let mut trak = trak(b"soun", label, Codec::Mp4a(entry));
    trak.tkhd.volume = 1.into();
    trak.mdia.minf.smhd = Some(Smhd::default());
    Track::parse(label.name, header(label, trak, None)?.into())
}

/// `schemes` are those of the events that it may hold.
pub(crate) fn timed_track(
    label: &Label,
    carriage: Carriage,
    schemes: &[&str],
) -> Result<Track, CmafError> {
    let (metadata, btrt) = (
        MetaData {
            data_reference_index: 1,
        },
        label.btrt(0),
    );
    let (handler, brand, entry): (_, _, Codec) = match carriage {
        Carriage::Events => {
            let entry = |&scheme: &&str| SchemeIdEntry {
                scheme_id_uri: scheme.into(),
                value: String::new(),
                atleast_once: false,
            };
            let silb = Some(Silb {
                schemes: schemes.iter().map(entry).collect(),
                other_schemes: false,
            });
            (
                b"meta",
                None,
                Evte {
                    metadata,
                    btrt,
                    silb,
                }
                .into(),
            )
        }
        Carriage::Messages => (
            b"meta",
            None,
            Urim {
                metadata,
                the_label: Uri {
                    the_uri: MESSAGES_URI.into(),
                },
                init: None,
                btrt,
            }
            .into(),
        ),
        Carriage::WebVtt => {
            let (plaintext, config) = (
                PlainText {
                    data_reference_index: 1,
                },
                VttC {
                    config: "WEBVTT".into(),
                },
            );
            (
                b"text",
                Some(b"cwvt"),
                Wvtt {
                    plaintext,
                    config,
                    label: None,
                    btrt,
                }
                .into(),
            )
        }
        // The library has no `stpp`, but its `metx` is laid out alike: three strings.
        Carriage::Ttml => {
            let (content_encoding, namespace, schema_location) =
                (TTML_NAMESPACE.into(), String::new(), String::new());
            (
                b"subt",
                Some(b"im1t"),
                Metx {
                    metadata,
                    content_encoding,
                    namespace,
                    schema_location,
                    btrt,
                }
                .into(),
            )
        }
    };
    let mut trak = trak(handler, label, entry);
    let minf = &mut trak.mdia.minf;
    (minf.sthd, minf.nmhd) = if carriage == Carriage::Ttml {
        (Some(Sthd {}), None)
    } else {
        (None, Some(Nmhd {}))
    };
    let mut header = header(label, trak, brand)?;
    if let Some(at) = header
        .windows(4)
        .position(|name| name == b"metx")
        .filter(|_| carriage == Carriage::Ttml)
    {
        header[at..at + 4].copy_from_slice(b"stpp");
    }
    Track::parse(label.name, header.into())
}

fn trak(handler: &[u8; 4], label: &Label, entry: Codec) -> Trak {
    let stbl = Stbl {
        stsd: Stsd {
            codecs: vec![entry],
        },
        stco: Some(Stco::default()),
        ..Stbl::default()
    };
    let dinf = Dinf {
        dref: Dref {
            entries: vec![DrefEntry::Url(Url::default())],
        },
    };
    let kinds = [
        (ROLE_SCHEME, label.role),
        (SWITCHING_SCHEME, label.switching_set),
    ];
    let kind = kinds
        .map(|(scheme, value)| Kind {
            scheme_uri: scheme.into(),
            value: value.into(),
        })
        .into();
    Trak {
        tkhd: Tkhd {
            track_id: TRACK_ID,
            enabled: true,
            in_movie: true,
            ..Tkhd::default()
        },
        mdia: Mdia {
            mdhd: Mdhd {
                timescale: label.timescale,
                language: label.language.unwrap_or("und").into(),
                ..Mdhd::default()
            },
            hdlr: Hdlr {
                handler: handler.into(),
                name: "mxfgw".into(),
            },
            minf: Minf {
                dinf,
                stbl,
                ..Minf::default()
            },
        },
        udta: Some(Udta {
            kind,
            ..Udta::default()
        }),
        ..Trak::default()
    }
}

fn header(label: &Label, trak: Trak, brand: Option<&[u8; 4]>) -> Result<Vec<u8>, CmafError> {
    let (timescale, default_sample_duration) = (label.timescale, label.sample_duration);
    let trex = Trex {
        track_id: TRACK_ID,
        default_sample_description_index: 1,
        default_sample_duration,
        ..Trex::default()
    };
    let mut bytes = Vec::new();
    Ftyp {
        major_brand: b"cmfc".into(),
        minor_version: 0,
        compatible_brands: [b"cmfc", b"iso9"]
            .into_iter()
            .chain(brand)
            .map(Into::into)
            .collect(),
    }
    .encode(&mut bytes)?;
    Moov {
        mvhd: Mvhd {
            timescale,
            rate: 1.into(),
            volume: 1.into(),
            next_track_id: TRACK_ID + 1,
            ..Mvhd::default()
        },
        mvex: Some(Mvex {
            mehd: None,
            trex: vec![trex],
        }),
        trak: vec![trak],
        ..Moov::default()
    }
    .encode(&mut bytes)?;
    Ok(bytes)
}
