//! How `ffmpeg` is asked for a ladder of H.264.

use std::fmt;

use bytes::Bytes;
use mxf_klv::{Codec, Packing, Rate, Timecode, Track, Unit, nal_units};
use tempfile::NamedTempFile;

use super::decoded::DecodedFormat;
use super::filters::FilterChain;
use super::{nut, tone_map};
use crate::coding::{ParameterSets, with_signal, with_start_codes};
use crate::ffmpeg::{FfmpegProcess, split_arguments};
use crate::frame::picture;
use crate::settings::LiveSettings;

/// Beyond this, a descriptor is wrong.
const MAX_SIDE: u32 = 16_384;

pub(crate) struct TranscodeCommand {
    pub(super) settings: LiveSettings,
    pub(super) rate: Rate,
    /// Frames from one key frame to the next: a segment.
    pub gop: i64,
    track: Track,
    tag: [u8; 4],
    width: u32,
    height: u32,
    decoded: DecodedFormat,
    is_tone_mapped: bool,
    /// The tone map that the last child was given.
    tone_map: Option<NamedTempFile>,
}

/// What NUT calls the track's coding.
fn tag(track: &Track) -> Option<[u8; 4]> {
    let packing = track.raster.map(|raster| raster.packing);
    let tag = match (track.codec, packing) {
        (Codec::H264, _) => *b"H264",
        (Codec::Hevc, _) => *b"hvc1",
        (Codec::Mpeg2, _) => *b"mpg2",
        (Codec::Dv, _) => *b"dvsd",
        (Codec::ProRes, _) => *b"apch",
        (Codec::Dnx, _) => *b"AVdn",
        (Codec::Jpeg2000, _) => *b"mjp2",
        (_, Some(Packing::Uyvy)) => *b"UYVY",
        (_, Some(Packing::Yuy2)) => *b"YUY2",
        (_, Some(Packing::V210)) => *b"v210",
        (_, Some(Packing::Rgb([first, b'G', last, 0]))) => [first, b'G', last, 24],
        (_, Some(Packing::Rgb(order)))
            if [b"RGBA", b"BGRA", b"ARGB", b"ABGR"].contains(&&order) =>
        {
            order
        }
        // FFmpeg has no such layouts, so they pass as RGB and a filter renames the planes.
        (_, Some(Packing::Rgb([b'Y', b'U', b'V', 0]))) => *b"RGB\x18",
        (_, Some(Packing::Rgb([b'A', b'Y', b'U', b'V']))) => *b"ARGB",
        _ => return None,
    };
    Some(tag)
}

impl TranscodeCommand {
    /// `stream_sets` are the stream's parameter sets, if it has any. The error says why the picture
    /// cannot be transcoded.
    pub(crate) fn new(
        settings: &LiveSettings,
        unit: &Unit,
        stream_sets: Option<&ParameterSets>,
    ) -> Result<TranscodeCommand, String> {
        let format = unit.header.format();
        let track = format.picture().ok_or("there is none")?;
        if stream_sets.is_none() && matches!(track.codec, Codec::H264 | Codec::Hevc) {
            return Err("no key frame has had its parameter sets yet".into());
        }
        // A decoder goes by the bitstream, if there is one.
        let shown = (track.geometry.across.shown, track.geometry.down.shown);
        let (width, height) = track.raster.map_or(shown, |raster| raster.size);
        let decoded = DecodedFormat::read(track, picture(unit), stream_sets);
        let tag = tag(track)
            .ok_or_else(|| format!("there is no decoder for its codec, {}", track.codec))?;
        let has_lut = !settings.lut.as_os_str().is_empty();
        Ok(TranscodeCommand {
            settings: settings.clone(),
            rate: format.rate,
            gop: format.rate.count_in(settings.segment).max(1),
            tag,
            width: width.clamp(16, MAX_SIDE),
            height: height.clamp(16, MAX_SIDE),
            is_tone_mapped: settings.tone_map && decoded.signal.is_hdr() && !has_lut,
            tone_map: None,
            decoded,
            track: track.clone(),
        })
    }

    /// Whether the filters are right for `key` too. A bitstream can change its colours under one
    /// descriptor.
    pub(crate) fn suits(&self, key: &Unit, stream_sets: Option<&ParameterSets>) -> bool {
        DecodedFormat::read(&self.track, picture(key), stream_sets) == self.decoded
    }

    /// The parts of a packet for the decoder. The first packet starts with `stream_sets`.
    pub(super) fn for_decoder(
        &self,
        picture: &Bytes,
        stream_sets: Option<&ParameterSets>,
        is_first: bool,
    ) -> Vec<Bytes> {
        let has_lengths = || {
            let length = picture
                .first_chunk()
                .map(|&length| u32::from_be_bytes(length) as usize);
            nal_units(picture).next().map(<[u8]>::len) == length
        };
        let payload = match self.track.raster {
            Some(raster) => raster.lines(picture),
            None if matches!(self.track.codec, Codec::H264 | Codec::Hevc) && has_lengths() => {
                with_start_codes(nal_units(picture))
            }
            None => picture.clone(),
        };
        let Some(stream_sets) = stream_sets else {
            return vec![payload];
        };
        let mut parts = if is_first {
            vec![with_start_codes(stream_sets.sets()), payload]
        } else {
            vec![payload]
        };
        // Once its decoder has called an 8-bit picture full-range, FFmpeg 8's scaler cannot be
        // told otherwise.
        if stream_sets.sps.signal.is_full_range && !self.decoded.signal.is_full_range {
            for part in &mut parts {
                *part = with_signal(part, stream_sets, self.decoded.signal);
            }
        }
        parts
    }

    /// VA-API alone takes no pictures from main memory.
    fn needs_upload(&self) -> bool {
        self.settings.encoder.ends_with("_vaapi")
    }

    /// A child whose first unit has this timecode and media time.
    pub(super) fn spawn(
        &mut self,
        timecode: Timecode,
        frame: i64,
    ) -> Result<FfmpegProcess<nut::NutPacket>, String> {
        // Each child gets a new file, since the system clears out old ones.
        if self.is_tone_mapped {
            let written = tone_map::write_lut(self.decoded.signal.colour);
            let file = written.map_err(|error| format!("cannot write the tone map: {error}"))?;
            self.tone_map = Some(file);
        }
        let arguments = self.arguments(timecode, frame);
        let mut reader = nut::NutReader::default();
        let child = FfmpegProcess::spawn(&self.settings.ffmpeg, &arguments, move |output| {
            reader.packet(output)
        })?;
        let header = nut::file_header(self.tag, self.width, self.height, self.rate);
        child.feed(header);
        Ok(child)
    }

    fn arguments(&self, timecode: Timecode, frame: i64) -> Vec<String> {
        let TranscodeCommand {
            settings,
            rate,
            gop,
            ..
        } = self;
        let mut arguments = Vec::new();
        if self.needs_upload() {
            arguments.extend(split_arguments("-init_hw_device vaapi"));
        }
        // Each thread that decodes whole frames adds one frame of delay.
        let threads = if matches!(self.track.codec, Codec::H264 | Codec::Hevc) {
            "frame"
        } else {
            "slice"
        };
        arguments.extend(split_arguments(&format!(
            "-fpsprobesize 0 -copyts -thread_type {threads} -f nut -i pipe:0"
        )));
        arguments.extend([
            "-filter_complex".into(),
            self.filters(timecode),
            "-c:v".into(),
            settings.encoder.clone(),
        ]);
        for (number, rung) in settings.ladder.iter().enumerate() {
            let v = format!("v:{number}");
            let bitrate = rung.bitrate();
            arguments.extend(split_arguments(&format!(
                "-map [out{number}] -b:{v} {bitrate} -maxrate:{v} {bitrate} -bufsize:{v} {bitrate}"
            )));
        }
        if settings.encoder == "libx264" {
            arguments.extend(split_arguments(
                "-preset veryfast -tune zerolatency -sc_threshold 0",
            ));
        }
        arguments.extend_from_slice(&settings.encoder_options);
        // Key frames are forced onto the grid, and the encoder's own interval is never reached.
        let phase = frame % gop;
        let key_interval = 2 * gop;
        arguments.extend(split_arguments(&format!(
            "-r {rate} -fps_mode cfr -bf 0 -g {key_interval} -forced-idr 1 \
             -force_key_frames expr:eq(mod(n+{phase},{gop}),0) \
             -bsf:v dump_extra -max_error_rate 1 -write_index 0 -f nut"
        )));
        arguments
    }

    fn filters(&self, timecode: Timecode) -> String {
        let settings = &self.settings;
        let mut filters = FilterChain::as_described(&self.track, self.decoded);
        let lut = self
            .tone_map
            .as_ref()
            .map_or(settings.lut.as_path(), NamedTempFile::path);
        if !lut.as_os_str().is_empty() {
            let heights = settings.ladder.iter().map(|rung| rung.height);
            filters.apply_lut(lut, heights.max().unwrap_or_default());
        }
        if settings.burn_timecode {
            filters.burn_timecode(timecode, self.rate);
        }
        filters.into_graph(settings, self.needs_upload())
    }
}

impl fmt::Display for TranscodeCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rungs: Vec<_> = self
            .settings
            .ladder
            .iter()
            .map(|&rung| String::from(rung))
            .collect();
        write!(
            f,
            "transcoding {} with {}, to at most {}",
            self.track.codec,
            self.settings.encoder,
            rungs.join(", ")
        )?;
        if self.is_tone_mapped {
            f.write_str("; its HDR is tone-mapped to BT.709")?;
        }
        Ok(())
    }
}
