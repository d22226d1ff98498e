//! Writes CMAF headers. What manifests say of a track is read back from its header, as it is for
//! anyone else's.

use mp4_atom::esds::{DecoderConfig, DecoderSpecific, EsDescriptor};
use mp4_atom::{
    Audio, Avc1, Avc3, Avcc, AvccExt, Btrt, Codec, Colr, Dinf, Dref, DrefEntry, Edts, Elst,
    ElstEntry, Encode, Esds, Evte, Ftyp, Hdlr, Hev1, Hvc1, HvcCArray, Hvcc, Kind, Mdhd, Mdia,
    MetaData, Metx, Minf, Moov, Mp4a, Mvex, Mvhd, Nmhd, Pasp, PlainText, SchemeIdEntry, Silb, Smhd,
    Stbl, Stco, Sthd, Stsd, Stss, Tkhd, Trak, Trex, Udta, Uri, Urim, Url, Visual, Vmhd, VttC, Wvtt,
};
use mxf_klv::HevcSequence;

use super::common::{ROLE_SCHEME, SWITCHING_SCHEME, TRACK_ID};
use super::timed::TimedFormat;
use crate::coding::{CodecFamily, ParameterSets};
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
pub(crate) struct TrackDescription<'a> {
    pub name: &'a str,
    pub switching_set: &'a str,
    pub role: &'a str,
    pub language: Option<&'a str>,
    pub timescale: u32,
    pub sample_duration: u32,
    pub bitrate: Bitrate,
}

impl TrackDescription<'_> {
    fn btrt(&self, buffer_size_db: u32) -> Option<Btrt> {
        Some(Btrt {
            buffer_size_db,
            max_bitrate: self.bitrate.peak,
            avg_bitrate: self.bitrate.average,
        })
    }
}

/// `delay` has been added to every composition offset so that none is negative; an edit list takes
/// it off again. FFmpeg shows pictures late by the most negative offset, which would spoil lip
/// sync.
pub(crate) fn video_track(
    description: &TrackDescription,
    parameter_sets: &ParameterSets,
    is_inband: bool,
    delay: u64,
) -> Result<Track, CmafError> {
    let mut trak = trak(
        b"vide",
        description,
        video_entry(description, parameter_sets, is_inband),
    );
    let Pasp {
        h_spacing,
        v_spacing,
    } = pasp(parameter_sets);
    let display_width = u32::from(parameter_sets.sps.width) * h_spacing / v_spacing;
    trak.tkhd.width = u16::try_from(display_width)
        .unwrap_or(parameter_sets.sps.width)
        .into();
    trak.tkhd.height = parameter_sets.sps.height.into();
    trak.mdia.minf.vmhd = Some(Vmhd::default());
    // CMAF says with an empty one that not every sample is a sync sample.
    trak.mdia.minf.stbl.stss = Some(Stss::default());
    if delay > 0 {
        let edit = ElstEntry {
            segment_duration: 0,
            media_time: Some(delay),
            media_rate: 1.into(),
        };
        let elst = Some(Elst {
            entries: vec![edit],
        });
        trak.edts = Some(Edts { elst });
    }
    Track::parse(description.name, header(description, trak, None)?.into())
}

fn video_entry(
    description: &TrackDescription,
    parameter_sets: &ParameterSets,
    is_inband: bool,
) -> Codec {
    let [
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
    ] = parameter_sets.sps.signal.codes().map(u16::from);
    let full_range_flag = parameter_sets.sps.signal.is_full_range;
    let colr = Some(Colr::Nclx {
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
        full_range_flag,
    });
    let pasp = Some(pasp(parameter_sets));
    let btrt = description.btrt(description.bitrate.peak / 8);
    let visual = Visual {
        data_reference_index: 1,
        width: parameter_sets.sps.width,
        height: parameter_sets.sps.height,
        ..Visual::default()
    };
    match (&parameter_sets.sps.family, is_inband) {
        (CodecFamily::Avc, false) => Avc1 {
            visual,
            avcc: avcc(parameter_sets),
            btrt,
            colr,
            pasp,
            ..Avc1::default()
        }
        .into(),
        (CodecFamily::Avc, true) => Avc3 {
            visual,
            avcc: avcc(parameter_sets),
            btrt,
            colr,
            pasp,
            ..Avc3::default()
        }
        .into(),
        (CodecFamily::Hevc(sps), false) => Hvc1 {
            visual,
            hvcc: hvcc(parameter_sets, sps, true),
            btrt,
            colr,
            pasp,
            ..Hvc1::default()
        }
        .into(),
        (CodecFamily::Hevc(sps), true) => Hev1 {
            visual,
            hvcc: hvcc(parameter_sets, sps, false),
            btrt,
            colr,
            pasp,
            ..Hev1::default()
        }
        .into(),
    }
}

fn pasp(parameter_sets: &ParameterSets) -> Pasp {
    let (across, down) = parameter_sets.sps.pixel_aspect.unwrap_or((1, 1));
    Pasp {
        h_spacing: across.into(),
        v_spacing: down.into(),
    }
}

fn avcc(parameter_sets: &ParameterSets) -> Avcc {
    let [profile, compatibility, level] =
        [0, 1, 2].map(|index| parameter_sets.sps.profile_and_level[index]);
    Avcc {
        configuration_version: 1,
        avc_profile_indication: profile,
        profile_compatibility: compatibility,
        avc_level_indication: level,
        length_size: 4,
        sequence_parameter_sets: parameter_sets.sequence_sets.clone(),
        picture_parameter_sets: parameter_sets.picture_sets.clone(),
        ext: (!PLAIN_AVC_PROFILES.contains(&profile)).then(|| AvccExt {
            chroma_format: parameter_sets.sps.chroma_format,
            bit_depth_luma: parameter_sets.sps.luma_depth,
            bit_depth_chroma: parameter_sets.sps.chroma_depth,
            sequence_parameter_sets_ext: Vec::new(),
        }),
    }
}

/// `completeness` says that the samples hold no parameter sets (ISO/IEC 14496-15, 8.3.3.1).
fn hvcc(parameter_sets: &ParameterSets, sps: &HevcSequence, completeness: bool) -> Hvcc {
    let [profile, a, b, c, d, constraints @ .., level] = sps.profile_and_level;
    let mut sets: Vec<_> = parameter_sets.sets().map(<[u8]>::to_vec).collect();
    sets.sort_by_key(|set| set[0]);
    let arrays = sets.chunk_by(|a, b| a[0] == b[0]);
    Hvcc {
        general_profile_space: profile >> 6,
        general_tier_flag: profile & 0x20 != 0,
        general_profile_idc: profile & 0x1f,
        general_profile_compatibility_flags: [a, b, c, d],
        general_constraint_indicator_flags: constraints,
        general_level_idc: level,
        chroma_format_idc: parameter_sets.sps.chroma_format,
        bit_depth_luma_minus8: parameter_sets.sps.luma_depth - 8,
        bit_depth_chroma_minus8: parameter_sets.sps.chroma_depth - 8,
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

/// The description's timescale is the sample rate.
pub(crate) fn audio_track(
    description: &TrackDescription,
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
        max_bitrate: description.bitrate.peak,
        avg_bitrate: description.bitrate.average,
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
            // The field has 16 bits; above that, readers take the rate from the decoder's
            // configuration.
            sample_rate: u16::try_from(description.timescale)
                .unwrap_or(48_000)
                .into(),
        },
        esds: Esds {
            es_desc: EsDescriptor {
                dec_config,
                ..EsDescriptor::default()
            },
        },
        btrt: description.btrt(buffer),
        taic: None,
    };
    let mut trak = trak(b"soun", description, Codec::Mp4a(entry));
    trak.tkhd.volume = 1.into();
    trak.mdia.minf.smhd = Some(Smhd::default());
    Track::parse(description.name, header(description, trak, None)?.into())
}

/// `schemes` are those of the events that it may hold.
pub(crate) fn timed_track(
    description: &TrackDescription,
    format: TimedFormat,
    schemes: &[&str],
) -> Result<Track, CmafError> {
    let handler = match format {
        TimedFormat::Events | TimedFormat::Messages => b"meta",
        TimedFormat::WebVtt => b"text",
        TimedFormat::Ttml => b"subt",
    };
    let brand = match format {
        TimedFormat::Events | TimedFormat::Messages => None,
        TimedFormat::WebVtt => Some(b"cwvt"),
        TimedFormat::Ttml => Some(b"im1t"),
    };
    let mut trak = trak(
        handler,
        description,
        timed_entry(description, format, schemes),
    );
    if format == TimedFormat::Ttml {
        trak.mdia.minf.sthd = Some(Sthd {});
    } else {
        trak.mdia.minf.nmhd = Some(Nmhd {});
    }
    let mut header = header(description, trak, brand)?;
    if format == TimedFormat::Ttml
        && let Some(start) = header.windows(4).position(|name| name == b"metx")
    {
        header[start..start + 4].copy_from_slice(b"stpp");
    }
    Track::parse(description.name, header.into())
}

fn timed_entry(description: &TrackDescription, format: TimedFormat, schemes: &[&str]) -> Codec {
    let metadata = MetaData {
        data_reference_index: 1,
    };
    let btrt = description.btrt(0);
    match format {
        TimedFormat::Events => {
            let scheme_entry = |&scheme: &&str| SchemeIdEntry {
                scheme_id_uri: scheme.into(),
                value: String::new(),
                atleast_once: false,
            };
            let silb = Some(Silb {
                schemes: schemes.iter().map(scheme_entry).collect(),
                other_schemes: false,
            });
            Codec::from(Evte {
                metadata,
                btrt,
                silb,
            })
        }
        TimedFormat::Messages => Codec::from(Urim {
            metadata,
            the_label: Uri {
                the_uri: MESSAGES_URI.into(),
            },
            init: None,
            btrt,
        }),
        TimedFormat::WebVtt => Codec::from(Wvtt {
            plaintext: PlainText {
                data_reference_index: 1,
            },
            config: VttC {
                config: "WEBVTT".into(),
            },
            label: None,
            btrt,
        }),
        // The library has no `stpp`, but its `metx` is laid out alike, with three strings. The box
        // is renamed once it has been written.
        TimedFormat::Ttml => Codec::from(Metx {
            metadata,
            content_encoding: TTML_NAMESPACE.into(),
            namespace: String::new(),
            schema_location: String::new(),
            btrt,
        }),
    }
}

fn trak(handler: &[u8; 4], description: &TrackDescription, entry: Codec) -> Trak {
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
        (ROLE_SCHEME, description.role),
        (SWITCHING_SCHEME, description.switching_set),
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
                timescale: description.timescale,
                language: description.language.unwrap_or("und").into(),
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

fn header(
    description: &TrackDescription,
    trak: Trak,
    brand: Option<&[u8; 4]>,
) -> Result<Vec<u8>, CmafError> {
    let brands = [b"cmfc", b"iso9"].into_iter().chain(brand);
    let ftyp = Ftyp {
        major_brand: b"cmfc".into(),
        minor_version: 0,
        compatible_brands: brands.map(Into::into).collect(),
    };
    let trex = Trex {
        track_id: TRACK_ID,
        default_sample_description_index: 1,
        default_sample_duration: description.sample_duration,
        ..Trex::default()
    };
    let moov = Moov {
        mvhd: Mvhd {
            timescale: description.timescale,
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
    };
    let mut bytes = Vec::new();
    ftyp.encode(&mut bytes)?;
    moov.encode(&mut bytes)?;
    Ok(bytes)
}
