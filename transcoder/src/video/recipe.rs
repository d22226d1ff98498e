//! How `ffmpeg` is asked for a ladder of H.264.

use std::fmt;

use bytes::Bytes;
use mxf_klv::{Codec, Packing, Rate, Timecode, Track, Unit, nal_units};
use tempfile::NamedTempFile;

use super::filters::Filters;
use super::source::Source;
use super::{nut, tone_map};
use crate::coding::{Parameters, with_signal, with_start_codes};
use crate::ffmpeg::{Child, words};
use crate::frame::picture;
use crate::settings::LiveSettings;

/// Beyond this, a descriptor is wrong.
const LARGEST_SIDE: u32 = 16_384;

pub(crate) struct Recipe {
    pub(super) settings: LiveSettings,
    pub(super) rate: Rate,
    /// Frames from one key frame to the next: a segment.
    pub gop: i64,
    track: Track,
    tag: [u8; 4],
    size: (u32, u32),
    source: Source,
    is_tone_mapped: bool,
    /// The LUT that the last child was given for that.
    tone_map: Option<NamedTempFile>,
}

/// What NUT calls the track's coding.
fn tag(track: &Track) -> Option<[u8; 4]> {
    Some(
        match (track.codec, track.raster.map(|raster| raster.packing)) {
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
        },
    )
}

impl Recipe {
    /// `known` are the stream's parameter sets, if it has such. The error says why the picture cannot be transcoded.
    pub(crate) fn new(
        settings: &LiveSettings,
        unit: &Unit,
        known: Option<&Parameters>,
    ) -> Result<Recipe, String> {
        let format = unit.header.format();
        let track = format.picture().ok_or("there is none")?;
        if known.is_none() && matches!(track.codec, Codec::H264 | Codec::Hevc) {
            return Err("no key frame has had its parameter sets yet".into());
        }
        // A decoder goes by the bitstream, if there is one.
        let shown = (track.geometry.across.shown, track.geometry.down.shown);
        let (width, height) = track.raster.map_or(shown, |raster| raster.size);
        let source = Source::read(track, picture(unit), known);
        Ok(Recipe {
            settings: settings.clone(),
            rate: format.rate,
            gop: format.rate.count_in(settings.segment).max(1),
            tag: tag(track)
                .ok_or_else(|| format!("there is no decoder for its codec, {}", track.codec))?,
            size: (
                width.clamp(16, LARGEST_SIDE),
                height.clamp(16, LARGEST_SIDE),
            ),
            is_tone_mapped: settings.tone_map
                && source.signal.is_hdr()
                && settings.lut.as_os_str().is_empty(),
            tone_map: None,
            source,
            track: track.clone(),
        })
    }

    /// Whether the filters are right for `key` too. A bitstream can change its colours under one descriptor.
    pub(crate) fn suits(&self, key: &Unit, known: Option<&Parameters>) -> bool {
        Source::read(&self.track, picture(key), known) == self.source
    }

    /// The parts of a packet for the decoder, whose first starts with the `known` sets.
    pub(super) fn for_decoder(
        &self,
        picture: &Bytes,
        known: Option<&Parameters>,
        is_first: bool,
    ) -> Vec<Bytes> {
        let has_lengths = || {
            let length = picture
                .first_chunk()
                .map(|&length| u32::from_be_bytes(length) as usize);
            nal_units(picture).next().map(<[u8]>::len) == length
        };
        let own = match self.track.raster {
            Some(raster) => raster.lines(picture),
            None if matches!(self.track.codec, Codec::H264 | Codec::Hevc) && has_lengths() => {
                with_start_codes(nal_units(picture))
            }
            None => picture.clone(),
        };
        let sets = known
            .filter(|_| is_first)
            .map(|known| with_start_codes(known.sets()));
        let parts = sets.into_iter().chain([own]);
        match known {
            // Once its decoder has called an 8-bit picture full-range, FFmpeg 8's scaler cannot be told otherwise.
            Some(known) if known.sps.signal.is_full_range && !self.source.signal.is_full_range => {
                parts
                    .map(|part| with_signal(&part, known, self.source.signal))
                    .collect()
            }
            _ => parts.collect(),
        }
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
    ) -> Result<Child<nut::Packet>, String> {
        // Each child gets a new file, since the system clears out old ones.
        if self.is_tone_mapped {
            let written = tone_map::write_lut(self.source.signal.colour);
            self.tone_map =
                Some(written.map_err(|error| format!("cannot write the tone map: {error}"))?);
        }
        let Recipe {
            settings,
            rate,
            gop,
            ..
        } = &*self;
        let mut arguments = if self.needs_upload() {
            words("-init_hw_device vaapi")
        } else {
            Vec::new()
        };
        // Each thread that decodes whole frames adds one frame of delay.
        let threads = if matches!(self.track.codec, Codec::H264 | Codec::Hevc) {
            "frame"
        } else {
            "slice"
        };
        arguments.extend(words(&format!(
            "-fpsprobesize 0 -copyts -thread_type {threads} -f nut -i pipe:0"
        )));
        arguments.extend([
            "-filter_complex".into(),
            self.filters(timecode),
            "-c:v".into(),
            settings.encoder.clone(),
        ]);
        for (number, rung) in settings.ladder.iter().enumerate() {
            let (v, bitrate) = (format!("v:{number}"), rung.bitrate());
            arguments.extend(words(&format!(
                "-map [out{number}] -b:{v} {bitrate} -maxrate:{v} {bitrate} -bufsize:{v} {bitrate}"
            )));
        }
        if settings.encoder == "libx264" {
            arguments.extend(words("-preset veryfast -tune zerolatency -sc_threshold 0"));
        }
        arguments.extend_from_slice(&settings.encoder_options);
        let (phase, never) = (frame % gop, 2 * gop);
        arguments.extend(words(&format!(
            "-r {rate} -fps_mode cfr -bf 0 -g {never} -forced-idr 1 -force_key_frames expr:eq(mod(n+{phase},{gop}),0) \
             -bsf:v dump_extra -max_error_rate 1 -write_index 0 -f nut"
        )));
        let mut reader = nut::Reader::default();
        let child = Child::spawn(&settings.ffmpeg, &arguments, move |output| {
            reader.packet(output)
        })?;
        child.feed(nut::file_header(self.tag, self.size, *rate));
        Ok(child)
    }

    fn filters(&self, timecode: Timecode) -> String {
        let settings = &self.settings;
        let mut filters = Filters::as_described(&self.track, self.source);
        let lut = self
            .tone_map
            .as_ref()
            .map_or(settings.lut.as_path(), NamedTempFile::path);
        if !lut.as_os_str().is_empty() {
            filters.look_up(
                lut,
                settings
                    .ladder
                    .iter()
                    .map(|rung| rung.height)
                    .max()
                    .unwrap_or_default(),
            );
        }
        if settings.burn_timecode {
            filters.burn_timecode(timecode, self.rate);
        }
        filters.into_graph(settings, self.needs_upload())
    }
}

impl fmt::Display for Recipe {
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
