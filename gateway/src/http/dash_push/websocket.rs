//! The WebSocket sub-protocol (clause 8), at `/live/NAME/`.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::ws::{Message, WebSocket};
use axum::extract::{Path, State, WebSocketUpgrade};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream::SplitSink;
use futures_util::{SinkExt, StreamExt, TryStreamExt};
use serde_json::{Map, Value, json};
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use super::directive::Strategy;
use super::live_file::LiveFile;
use crate::http::presentations::Presentations;
use crate::http::response::time_url;
use crate::support::Content;

/// The registered one, that of clause 8.5, and that of annex E.
const PROTOCOLS: [&str; 3] = ["2016.serverpush.dash.mpeg.org", "mpeg-dash", "dash"];
const GET_MPD: u8 = 1;
const GET_SEGMENT: u8 = 2;
const NEW_MPD: u8 = 3;
const NEW_SEGMENT: u8 = 4;
const CANCEL: u8 = 255;
/// EXT_LENGTH counts words of four bytes.
const LENGTH_MASK: u16 = 0x1fff;
const LONGEST_REQUEST: usize = 16 << 10;

struct PushConnection {
    presentations: Presentations,
    /// What relative URIs start from.
    base: LiveFile,
    time_url: Option<String>,
    sink: Mutex<SplitSink<WebSocket, Message>>,
}

/// One stream's request, and what it pushes.
struct Transaction {
    task: JoinHandle<Option<()>>,
    is_cancelled: Arc<AtomicBool>,
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(in crate::http) async fn upgrade(
    State(presentations): State<Presentations>,
    Path(name): Path<String>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let Some(segments) = presentations.segments_of(&name) else {
        return (StatusCode::NOT_FOUND, "There is no such input.\n").into_response();
    };
    let upgrade = upgrade
        .protocols(PROTOCOLS)
        .max_message_size(LONGEST_REQUEST)
        .max_frame_size(LONGEST_REQUEST);
    if upgrade.selected_protocol().is_none() {
        return (
            StatusCode::BAD_REQUEST,
            "Ask for the sub-protocol mpeg-dash.\n",
        )
            .into_response();
    }
    upgrade
        .read_buffer_size(4096)
        .on_upgrade(async move |socket| {
            let (sink, mut messages) = socket.split();
            let base = LiveFile {
                segments,
                name,
                path: String::new(),
            };
            let connection = Arc::new(PushConnection {
                presentations,
                base,
                time_url: time_url(&headers),
                sink: Mutex::new(sink),
            });
            let mut streams = HashMap::new();
            while let Some(Ok(message)) = messages.next().await {
                if let Message::Binary(frame) = message {
                    connection.take(&frame, &mut streams);
                }
            }
        })
}

impl PushConnection {
    fn take(self: &Arc<Self>, frame: &[u8], streams: &mut HashMap<u8, Transaction>) {
        let Some((&[id, code, high, low], rest)) = frame.split_first_chunk() else {
            return;
        };
        let words = usize::from(u16::from_be_bytes([high, low]) & LENGTH_MASK);
        // The draft's examples count bytes, so a length beyond the frame is tolerated.
        let extension = &rest[..rest.len().min(4 * words)];
        let fields = serde_json::Deserializer::from_slice(extension)
            .into_iter::<Value>()
            .next();
        let fields = fields.and_then(Result::ok).unwrap_or_default();
        if code != CANCEL {
            let is_cancelled = Arc::new(AtomicBool::new(false));
            let task = tokio::spawn(self.clone().answer(id, code, fields, is_cancelled.clone()));
            streams.insert(id, Transaction { task, is_cancelled });
        } else if fields["immediate"] == true || fields["immediate"] == 1 {
            streams.remove(&id);
        } else if let Some(transaction) = streams.get(&id) {
            transaction.is_cancelled.store(true, Ordering::Relaxed);
        }
    }

    async fn answer(
        self: Arc<Self>,
        id: u8,
        code: u8,
        fields: Value,
        is_cancelled: Arc<AtomicBool>,
    ) -> Option<()> {
        let (key, reply) = if code == GET_MPD {
            ("mpd_uri", NEW_MPD)
        } else {
            ("segment_uri", NEW_SEGMENT)
        };
        let url = fields[key]
            .as_str()
            .and_then(|uri| self.base.url()?.join(uri).ok());
        let (GET_MPD | GET_SEGMENT, Some(url)) = (code, url) else {
            let error = format!("expected get_mpd or get_segment, with {key} in its JSON");
            return self
                .send(
                    [id, reply],
                    json!({ "status": 400, "error": error }),
                    Bytes::new(),
                )
                .await;
        };
        let Some(target) = LiveFile::at(&self.presentations, &url) else {
            return self
                .send([id, reply], json!({ "status": 404 }), Bytes::new())
                .await;
        };
        let offered = &fields["push_directive"];
        let offers = offered
            .as_array()
            .map_or(std::slice::from_ref(offered), Vec::as_slice);
        let directive = target.choose(offers.iter().filter_map(Value::as_str));
        let mut acknowledgement = Map::new();
        if !offered.is_null() {
            // The tables have one name for it, and the examples another.
            for name in ["push_acknowledge", "push_policy"] {
                acknowledgement.insert(name.into(), directive.acknowledgement("").into());
            }
        }
        self.send_file([id, reply], &target, acknowledgement)
            .await?;

        let push = async |target: &LiveFile| {
            let uri = format!("/live/{}/{}", target.name, target.path);
            self.send_file(
                [id, NEW_SEGMENT],
                target,
                Map::from_iter([("segment_uri".into(), uri.into())]),
            )
            .await?;
            if is_cancelled.load(Ordering::Relaxed) {
                return None;
            }
            Some(())
        };
        if !matches!(directive.strategy, Strategy::Next(_) | Strategy::Time(_)) {
            for pushed in target.pushed(&self.presentations, &directive.strategy) {
                push(&pushed).await?;
            }
            return Some(());
        }
        // Unlike HTTP/2, this needs no name in advance, so it can follow the live edge.
        let mut last = target;
        for count in (0..).take_while(|&count| directive.strategy.takes(count, Default::default()))
        {
            let (path, start) = last
                .segments
                .wait(|listed| listed.after(&last.path)?.into_iter().next())
                .await?;
            if !directive.strategy.takes(count, start) {
                return None;
            }
            last = last.sibling(path);
            push(&last).await?;
        }
        Some(())
    }

    /// `None` if there is no such file, which the client is told.
    async fn send_file(
        &self,
        head: [u8; 2],
        target: &LiveFile,
        mut fields: Map<String, Value>,
    ) -> Option<()> {
        let content = target
            .segments
            .get(&target.path, self.time_url.as_deref())
            .await
            .map(|found| found.content);
        let data = match content {
            Some(Content::Whole(bytes)) => Some(bytes),
            Some(Content::Growing(chunks)) => chunks
                .try_collect::<Vec<_>>()
                .await
                .ok()
                .map(|all| all.concat().into()),
            None => None,
        };
        let Some(data) = data else {
            fields.retain(|name, _| name == "segment_uri");
            fields.insert("status".into(), 404.into());
            self.send(head, fields.into(), Bytes::new()).await;
            return None;
        };
        self.send(head, fields.into(), data).await
    }

    async fn send(&self, head: [u8; 2], fields: Value, data: Bytes) -> Option<()> {
        let mut extension = if fields == json!({}) {
            Vec::new()
        } else {
            fields.to_string().into_bytes()
        };
        extension.resize(extension.len().next_multiple_of(4), 0);
        let words = u16::try_from(extension.len() / 4)
            .ok()
            .filter(|&words| words <= LENGTH_MASK)?;
        // The copy is made in turn, so a stalled client holds one and not one for each stream.
        let mut sink = self.sink.lock().await;
        let frame = [&head[..], &words.to_be_bytes(), &extension, &data].concat();
        sink.send(Message::Binary(frame.into())).await.ok()
    }
}
