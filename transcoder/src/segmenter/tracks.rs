//! The tracks of a run, and the period that they belong to.

use std::sync::Arc;
use std::time::Duration;

use crate::error::CmafError;
use crate::frame::Frame;
use crate::output::{Output, OutputQueue};
use crate::segment::Period;
use crate::settings::LiveSettings;
use crate::sound::SoundPipeline;
use crate::timed::TimedMetadata;
use crate::track::{Kind, Track};
use crate::video_config::VideoConfig;

/// The latest period, with what its video headers were made from.
pub(super) struct LastPeriod {
    config: VideoConfig,
    period: Arc<Period>,
}

/// What a run's tracks are made from.
pub(super) struct RunOpening<'a> {
    pub settings: &'a LiveSettings,
    pub config: &'a VideoConfig,
    pub frames: &'a [Frame],
    /// The media time of the first of `frames`.
    pub first_frame: i64,
    pub gop: i64,
}

impl RunOpening<'_> {
    /// Starts each audio track that can be had. None of them starts before `free_from`.
    pub(super) fn start_sounds(
        &self,
        free_from: Duration,
        out: &mut OutputQueue,
    ) -> Vec<SoundPipeline> {
        let mut sounds = Vec::new();
        for index in 0..self.settings.audio.len() {
            match SoundPipeline::start(
                self.settings,
                index,
                self.frames,
                self.first_frame,
                free_from,
            ) {
                Ok(Some(sound)) => sounds.push(sound),
                Ok(None) => {}
                Err(cause) if index == 0 => {
                    out.warn_once(&format!("the live output has no sound: {cause}"));
                }
                Err(cause) => {
                    let number = index + 1;
                    out.warn_once(&format!(
                        "the live output lacks audio track {number}: {cause}"
                    ));
                }
            }
        }
        sounds
    }

    /// The `last` period if its headers still hold. Otherwise a new one, which replaces it.
    pub(super) fn period(
        &self,
        sounds: &[SoundPipeline],
        timed: &TimedMetadata,
        last: &mut Option<LastPeriod>,
        out: &mut OutputQueue,
    ) -> Result<Arc<Period>, CmafError> {
        let mut audio_tracks = Vec::new();
        for sound in sounds {
            audio_tracks.push(Arc::new(sound.track()?));
        }
        if let Some(last) = last
            && last.fits(self.config, &audio_tracks)
        {
            return Ok(last.period.clone());
        }

        let VideoConfig {
            rate,
            segment_frames,
            ..
        } = *self.config;
        let tracks = self.tracks(audio_tracks, timed)?;
        let mut period = Period::new(
            tracks,
            rate.duration_of(self.first_frame),
            rate.duration_of(segment_frames),
        );
        let timing = &mut period.timing;
        if let Some(last) = last {
            // HLS does not allow these to change.
            timing.target = last.period.timing.target;
            timing.part = last.period.timing.part;
        } else if !self.settings.chunk.is_zero() {
            let part_frames = rate.count_in(self.settings.chunk).clamp(1, segment_frames);
            timing.part = Some(rate.duration_of(part_frames));
        }
        timing.has_messages = timed.is_inband();

        let seconds = timing.segment.as_secs_f64();
        let gop = self.gop;
        out.push(Output::Note(format!(
            "live segments last {seconds:.3} s: {segment_frames} frames, to fit a GOP of {gop}"
        )));
        let period = Arc::new(period);
        *last = Some(LastPeriod {
            config: self.config.clone(),
            period: period.clone(),
        });
        Ok(period)
    }

    fn tracks(
        &self,
        audio_tracks: Vec<Arc<Track>>,
        timed: &TimedMetadata,
    ) -> Result<Vec<Arc<Track>>, CmafError> {
        let mut tracks = Vec::new();
        for rung in 0..self.config.parameter_sets.len() {
            let video = self.config.track(rung, self.frames, self.settings)?;
            tracks.push(Arc::new(video));
        }
        tracks.extend(audio_tracks);
        let timed_tracks = timed.tracks(&tracks[0])?;
        tracks.extend(timed_tracks.into_iter().map(Arc::new));
        Ok(tracks)
    }
}

impl LastPeriod {
    fn fits(&self, config: &VideoConfig, audio_tracks: &[Arc<Track>]) -> bool {
        let last_audio = self
            .period
            .tracks
            .iter()
            .filter(|track| track.kind == Kind::Audio);
        self.config == *config && last_audio.eq(audio_tracks)
    }
}
