//! A presentation's manifests, by their paths.

use std::time::SystemTime;

use super::presentation::Presentation;

impl Presentation {
    /// `manifest.mpd`, `master.m3u8` or `TRACK.m3u8`, once it has something to list. Players of the
    /// MPD set their clocks by `time_url`, or else by `now`.
    pub fn manifest(&self, path: &str, now: SystemTime, time_url: Option<&str>) -> Option<String> {
        match path {
            "manifest.mpd" => self.mpd(now, time_url),
            "master.m3u8" => self.master_playlist(),
            _ => self.media_playlist(path.strip_suffix(".m3u8")?),
        }
    }

    /// Every manifest with its path, each before those that name it.
    pub fn manifests(&self, now: SystemTime) -> Vec<(String, String)> {
        let playlists = self
            .renditions
            .iter()
            .map(|rendition| format!("{}.m3u8", rendition.name));
        let mut manifests = Vec::new();
        for path in playlists.chain(["master.m3u8".into(), "manifest.mpd".into()]) {
            if let Some(text) = self.manifest(&path, now, None) {
                manifests.push((path, text));
            }
        }
        manifests
    }
}
