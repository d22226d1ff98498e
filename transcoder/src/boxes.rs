//! CMAF headers and segments as boxes (ISO/IEC 23000-19, 14496-12). No other module knows the box library.

use std::time::SystemTime;

use bytes::Bytes;
use mp4_atom::esds::{DecoderConfig, DecoderSpecific, EsDescriptor};
use mp4_atom::{
    Audio, Avc1, Avcc, AvccExt, Btrt, Codec, Colr, Dinf, Dref, DrefEntry, Edts, Elst, ElstEntry, Encode, Esds, Ftyp,
    Hdlr, Mdhd, Mdia, Mfhd, Minf, Moof, Moov, Mp4a, Mvex, Mvhd, Pasp, Prft, ReferenceTime, Smhd, Stbl, Stco, Stsd,
    Tfdt, Tfhd, Tkhd, Traf, Trak, Trex, Trun, TrunEntry, TrunSamples, Url, Visual, Vmhd,
};

use crate::avc::Parameters;

pub(crate) use mp4_atom::Error;

const TRACK_ID: u32 = 1;
const NTP_SECONDS_TO_1970: u64 = 2_208_988_800;
const BOX_HEADER: usize = 8;
/// Depends on no other sample.
const SYNC_SAMPLE: u32 = 0x0200_0000;
/// Depends on others, and is no sync sample.
const DEPENDENT_SAMPLE: u32 = 0x0101_0000;
const AAC_LOW_COMPLEXITY: u8 = 2;
const MPEG4_AUDIO: u8 = 0x40;
const AUDIO_STREAM: u8 = 5;
/// The most that one channel of an AAC frame may take.
const AAC_FRAME_BYTES: u32 = 768;
/// Profiles whose `avcC` has no chroma and depth fields (ISO/IEC 14496-15, 5.3.3.1).
const PLAIN_AVC_PROFILES: [u8; 3] = [66, 77, 88];

#[derive(Clone, Copy)]
pub(crate) struct Bitrate {
    pub average: u32,
    pub peak: u32,
}

pub(crate) struct Sample {
    pub parts: Vec<Bytes>,
    pub duration: u32,
    pub composition_offset: i64,
    pub is_sync: bool,
}

impl Sample {
    fn size(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }
}

/// Samples that follow one another, on their way to being a chunk.
pub(crate) struct Fragment {
    pub time: i64,
    /// When its first sample reached the gateway.
    pub arrival: SystemTime,
    pub samples: Vec<Sample>,
}

/// `delay` is what every composition offset has added so that none is negative; an edit list takes it off again.
/// FFmpeg shows pictures late by the most negative offset, which would spoil lip sync.
pub(crate) fn video_header(avc: &Parameters, timescale: u32, delay: u64, bitrate: Bitrate) -> Result<Bytes, Error> {
    let [profile, compatibility, level] = avc.profile_and_level;
    let [primaries, transfer, matrix] = avc.colour.map(u16::from);
    let (h_spacing, v_spacing) = (avc.pixel_aspect.0.into(), avc.pixel_aspect.1.into());
    let entry = Avc1 {
        visual: Visual { data_reference_index: 1, width: avc.width, height: avc.height, ..Visual::default() },
        avcc: Avcc {
            configuration_version: 1,
            avc_profile_indication: profile,
            profile_compatibility: compatibility,
            avc_level_indication: level,
            length_size: 4,
            sequence_parameter_sets: avc.sequence_sets.clone(),
            picture_parameter_sets: avc.picture_sets.clone(),
            ext: (!PLAIN_AVC_PROFILES.contains(&profile)).then(|| AvccExt {
                chroma_format: avc.chroma_format,
                bit_depth_luma: avc.bit_depths.0,
                bit_depth_chroma: avc.bit_depths.1,
                sequence_parameter_sets_ext: Vec::new(),
            }),
        },
        btrt: Some(Btrt { buffer_size_db: bitrate.peak / 8, max_bitrate: bitrate.peak, avg_bitrate: bitrate.average }),
        colr: Some(Colr::Nclx {
            colour_primaries: primaries,
            transfer_characteristics: transfer,
            matrix_coefficients: matrix,
            full_range_flag: avc.full_range,
        }),
        pasp: Some(Pasp { h_spacing, v_spacing }),
        ..Avc1::default()
    };
    let mut trak = trak(b"vide", timescale, Codec::Avc1(entry));
    trak.tkhd.width = u16::try_from(u32::from(avc.width) * h_spacing / v_spacing).unwrap_or(avc.width).into();
    trak.tkhd.height = avc.height.into();
    trak.mdia.minf.vmhd = Some(Vmhd::default());
    let edit = ElstEntry { segment_duration: 0, media_time: Some(delay), media_rate: 1.into() };
    trak.edts = (delay > 0).then(|| Edts { elst: Some(Elst { entries: vec![edit] }) });
    header(trak)
}

pub(crate) fn audio_header(sample_rate: u32, rate_index: u8, channels: u16, bitrate: Bitrate) -> Result<Bytes, Error> {
    let buffer = AAC_FRAME_BYTES * u32::from(channels);
    let config = u16::from(AAC_LOW_COMPLEXITY) << 11 | u16::from(rate_index) << 7 | channels << 3;
    let dec_config = DecoderConfig {
        object_type_indication: MPEG4_AUDIO,
        stream_type: AUDIO_STREAM,
        up_stream: 0,
        buffer_size_db: buffer.try_into().unwrap_or_default(),
        max_bitrate: bitrate.peak,
        avg_bitrate: bitrate.average,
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
            sample_rate: u16::try_from(sample_rate).unwrap_or(48_000).into(),
        },
        esds: Esds { es_desc: EsDescriptor { dec_config, ..EsDescriptor::default() } },
        btrt: Some(Btrt { buffer_size_db: buffer, max_bitrate: bitrate.peak, avg_bitrate: bitrate.average }),
        taic: None,
    };
    let mut trak = trak(b"soun", sample_rate, Codec::Mp4a(entry));
    trak.tkhd.volume = 1.into();
    trak.mdia.minf.smhd = Some(Smhd::default());
    header(trak)
}

fn trak(handler: &[u8; 4], timescale: u32, entry: Codec) -> Trak {
    let stbl = Stbl { stsd: Stsd { codecs: vec![entry] }, stco: Some(Stco::default()), ..Stbl::default() };
    let dinf = Dinf { dref: Dref { entries: vec![DrefEntry::Url(Url::default())] } };
    Trak {
        tkhd: Tkhd { track_id: TRACK_ID, enabled: true, in_movie: true, ..Tkhd::default() },
        mdia: Mdia {
            mdhd: Mdhd { timescale, language: "und".into(), ..Mdhd::default() },
            hdlr: Hdlr { handler: handler.into(), name: "mxfgw".into() },
            minf: Minf { dinf, stbl, ..Minf::default() },
        },
        ..Trak::default()
    }
}

fn header(trak: Trak) -> Result<Bytes, Error> {
    let timescale = trak.mdia.mdhd.timescale;
    let trex = Trex { track_id: TRACK_ID, default_sample_description_index: 1, ..Trex::default() };
    let mut bytes = Vec::new();
    Ftyp { major_brand: b"cmfc".into(), minor_version: 0, compatible_brands: vec![b"cmfc".into(), b"iso9".into()] }
        .encode(&mut bytes)?;
    Moov {
        mvhd: Mvhd { timescale, rate: 1.into(), volume: 1.into(), next_track_id: TRACK_ID + 1, ..Mvhd::default() },
        mvex: Some(Mvex { mehd: None, trex: vec![trex] }),
        trak: vec![trak],
        ..Moov::default()
    }
    .encode(&mut bytes)?;
    Ok(bytes.into())
}

/// The `styp` that a segment starts with.
pub(crate) fn segment_type(is_last: bool) -> Vec<u8> {
    let body = [&b"stypcmfs\0\0\0\0cmfscmffmsdh"[..], if is_last { b"lmsg" } else { b"" }].concat();
    [&(4 + body.len() as u32).to_be_bytes()[..], &body].concat()
}

impl Fragment {
    fn size(&self) -> usize {
        self.samples.iter().map(Sample::size).sum()
    }

    /// `prft`, `moof` and `mdat`.
    pub(crate) fn to_chunk(&self, sequence: u32) -> Result<Bytes, Error> {
        let since_epoch = self.arrival.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let fraction = (u64::from(since_epoch.subsec_nanos()) << 32) / 1_000_000_000;
        let prft = Prft {
            reference_track_id: TRACK_ID,
            ntp_timestamp: (since_epoch.as_secs() + NTP_SECONDS_TO_1970) << 32 | fraction,
            media_time: self.time as u64,
            utc_time_semantics: ReferenceTime::Input,
        };
        let mut bytes = Vec::with_capacity(self.size() + 16 * self.samples.len() + 256);
        prft.encode(&mut bytes)?;
        // The moof states its own size, as the offset of the samples, so it is written twice.
        let moof_at = bytes.len();
        self.moof(sequence, 0).encode(&mut bytes)?;
        let data_offset = bytes.len() - moof_at + BOX_HEADER;
        bytes.truncate(moof_at);
        self.moof(sequence, data_offset as i32).encode(&mut bytes)?;

        // The library's mdat would copy the samples once more.
        bytes.extend(((BOX_HEADER + self.size()) as u32).to_be_bytes());
        bytes.extend(b"mdat");
        self.samples.iter().flat_map(|sample| &sample.parts).for_each(|part| bytes.extend_from_slice(part));
        Ok(bytes.into())
    }

    fn moof(&self, sequence_number: u32, data_offset: i32) -> Moof {
        let reorders = self.samples.iter().any(|sample| sample.composition_offset != 0);
        let entries = self.samples.iter().map(|sample| TrunEntry {
            duration: Some(sample.duration),
            size: Some(sample.size() as u32),
            flags: Some(if sample.is_sync { SYNC_SAMPLE } else { DEPENDENT_SAMPLE }),
            cts: reorders.then_some(sample.composition_offset),
        });
        let traf = Traf {
            tfhd: Tfhd { track_id: TRACK_ID, default_base_is_moof: true, ..Tfhd::default() },
            tfdt: Some(Tfdt { base_media_decode_time: self.time as u64 }),
            trun: vec![Trun { data_offset: Some(data_offset), samples: TrunSamples::Explicit(entries.collect()) }],
            ..Traf::default()
        };
        Moof { mfhd: Mfhd { sequence_number }, traf: vec![traf] }
    }
}
