//! The files that a request names, and those that its directive pushes after them.

use std::sync::Arc;

use url::Url;

use super::directive::{self, Directive, Strategy};
use crate::http::presentations::Presentations;
use crate::support::SegmentStore;

/// A file of an input's live output, as a client named it.
#[derive(Clone)]
pub(super) struct LiveFile {
    pub segments: Arc<SegmentStore>,
    pub name: String,
    pub path: String,
}

impl LiveFile {
    pub(super) fn url(&self) -> Option<Url> {
        Url::parse(&format!(
            "http://localhost/live/{}/{}",
            self.name, self.path
        ))
        .ok()
    }

    /// Only the URL's path counts: nothing is ever fetched from elsewhere.
    pub(super) fn at(presentations: &Presentations, url: &Url) -> Option<LiveFile> {
        let (name, path) = url.path().strip_prefix("/live/")?.split_once('/')?;
        Some(LiveFile {
            segments: presentations.segments_of(name)?,
            name: name.into(),
            path: path.into(),
        })
    }

    pub(super) fn sibling(&self, path: String) -> LiveFile {
        LiveFile {
            path,
            ..self.clone()
        }
    }

    /// The best of `offers` that makes sense for this file.
    pub(super) fn choose<'a>(&self, offers: impl Iterator<Item = &'a str>) -> Directive {
        let is_manifest = self.path.ends_with(".mpd");
        directive::choose(offers, |strategy| match strategy {
            Strategy::None | Strategy::Template(_) => true,
            Strategy::FastStart => is_manifest,
            Strategy::Next(_) | Strategy::Time(_) => !is_manifest,
        })
    }

    /// What `strategy` pushes after this file, as far as it is known now.
    pub(super) fn pushed(
        &self,
        presentations: &Presentations,
        strategy: &Strategy,
    ) -> Vec<LiveFile> {
        let paths = match strategy {
            Strategy::None => Vec::new(),
            Strategy::FastStart => self
                .segments
                .with_presentation(|presentation| presentation.header_paths()),
            Strategy::Next(_) | Strategy::Time(_) => {
                let later = self
                    .segments
                    .with_presentation(|presentation| presentation.after(&self.path))
                    .unwrap_or_default();
                let wanted = later
                    .into_iter()
                    .enumerate()
                    .take_while(|(count, (_, start))| strategy.takes(*count, *start));
                wanted.map(|(_, (path, _))| path).collect()
            }
            Strategy::Template(urls) => {
                return urls
                    .iter()
                    .filter_map(|url| LiveFile::at(presentations, &self.url()?.join(url).ok()?))
                    .collect();
            }
        };
        paths.into_iter().map(|path| self.sibling(path)).collect()
    }
}
