//! Server push, as in the committee draft of ISO/IEC 23009-6.

mod directive;
pub(super) mod http2;
pub(super) mod websocket;

use std::sync::Arc;

use url::Url;

use super::{Channel, Origin};
use directive::{Directive, Strategy};

/// A file of a channel, as a client named it.
#[derive(Clone)]
struct Target {
    channel: Arc<Channel>,
    name: String,
    path: String,
}

impl Target {
    fn url(&self) -> Option<Url> {
        Url::parse(&format!(
            "http://localhost/live/{}/{}",
            self.name, self.path
        ))
        .ok()
    }

    /// Only the URL's path counts: nothing is ever fetched from elsewhere.
    fn at(origin: &Origin, url: &Url) -> Option<Target> {
        let (name, path) = url.path().strip_prefix("/live/")?.split_once('/')?;
        Some(Target {
            channel: origin.channel(name)?,
            name: name.into(),
            path: path.into(),
        })
    }

    fn sibling(&self, path: String) -> Target {
        Target {
            path,
            ..self.clone()
        }
    }

    /// The best of `offers` that makes sense for this file.
    fn choose<'a>(&self, offers: impl Iterator<Item = &'a str>) -> Directive {
        let is_manifest = self.path.ends_with(".mpd");
        directive::choose(offers, |strategy| match strategy {
            Strategy::None | Strategy::Template(_) => true,
            Strategy::FastStart => is_manifest,
            Strategy::Next(_) | Strategy::Time(_) => !is_manifest,
        })
    }

    /// What `strategy` pushes after this file, as far as it is known now.
    fn pushed(&self, origin: &Origin, strategy: &Strategy) -> Vec<Target> {
        let paths = match strategy {
            Strategy::None => Vec::new(),
            Strategy::FastStart => self
                .channel
                .look(|presentation| presentation.header_paths()),
            Strategy::Next(_) | Strategy::Time(_) => {
                let later = self
                    .channel
                    .look(|presentation| presentation.after(&self.path))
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
                    .filter_map(|url| Target::at(origin, &self.url()?.join(url).ok()?))
                    .collect();
            }
        };
        paths.into_iter().map(|path| self.sibling(path)).collect()
    }
}
