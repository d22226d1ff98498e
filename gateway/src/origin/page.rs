//! The page at `/`: each input's picture and addresses.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Channel;

/// Chromium's own HLS player gives up on a playlist that has only its first segment.
const RETRY: &str = r#"onerror="setTimeout(() => { this.load(); this.play() }, 2000)""#;

/// The config allows only letters, digits, `-` and `_` in a name, so none needs escaping.
pub(super) fn render(channels: &BTreeMap<String, Arc<Channel>>) -> String {
    let any_playable = channels.values().any(|channel| channel.is_playable());
    let sections = channels.iter().map(|(name, channel)| {
        let picture = match channel.is_playable() {
            true => {
                format!(r#"<video src="live/{name}/master.m3u8" controls autoplay muted playsinline {RETRY}></video>"#)
            }
            false => "<p>No live picture yet.</p>".into(),
        };
        let links =
            format!(r#"<a href="live/{name}/manifest.mpd">DASH</a> · <a href="live/{name}/master.m3u8">HLS</a>"#);
        format!("<section><h2>{name}</h2>{picture}<p>{links}</p></section>\n")
    });
    format!(
        r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">{}<title>mxfgw</title>
<link rel="icon" href="data:,">
<style>:root {{ color-scheme: dark; font-family: system-ui }} body {{ margin: 2rem }} video {{ width: min(100%, 60rem) }}</style>
<h1>mxfgw</h1>
{}<p><a href="metrics">Metrics</a></p></html>
"#,
        if any_playable { "" } else { r#"<meta http-equiv="refresh" content="2">"# },
        sections.collect::<String>()
    )
}
