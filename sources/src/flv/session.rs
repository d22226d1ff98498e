//! The server's side of one RTMP connection (RTMP 1.0): the handshake, and a publisher's commands.

use std::collections::VecDeque;
use std::time::SystemTime;

use bytes::Buf;

use super::amf::{self, Value};
use super::chunks::{ChunkReader, Message, write_message};
use super::demuxer::FlvDemuxer;
use crate::packet::Item;

const VERSION: u8 = 3;
const TLS_HANDSHAKE: u8 = 0x16;
const HANDSHAKE_BYTES: usize = 1536;

const SET_CHUNK_SIZE: u8 = 1;
const ABORT: u8 = 2;
const ACKNOWLEDGEMENT: u8 = 3;
const USER_CONTROL: u8 = 4;
const WINDOW_SIZE: u8 = 5;
const PEER_BANDWIDTH: u8 = 6;
const AMF3_COMMAND: u8 = 17;
const COMMAND: u8 = 20;

const STREAM_BEGIN: [u8; 2] = [0, 0];
const PING_REQUEST: [u8; 2] = [0, 6];
const PING_RESPONSE: [u8; 2] = [0, 7];
const DYNAMIC_LIMIT: u8 = 2;

const CONTROL_CHUNKS: u8 = 2;
const COMMAND_CHUNKS: u8 = 3;
/// The one message stream that we give out.
const MEDIA_STREAM: u32 = 1;

/// How many bytes the peer may send beyond the last that we acknowledged.
const WINDOW: u32 = 5_000_000;
const MAX_BYTES_BEFORE_PUBLISHING: u64 = 256 << 10;
const MAX_UNSENT_BYTES: usize = 64 << 10;

/// What an RTMP connection has brought. It has no `Debug`, since a path holds the stream key.
pub enum RtmpEvent {
    /// The peer asks to publish, and waits for [`RtmpSession::accept`] or [`RtmpSession::refuse`].
    Publish {
        /// The application and the stream's name, joined by a slash, without any `?` and what
        /// follows it. Encoders differ in where they split a URL into the two.
        path: String,
    },
    /// Some of an accepted stream.
    Item(Item),
    /// The accepted stream has ended, though the connection may go on.
    Unpublish,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// C0 and C1 are awaited.
    Greeting,
    /// C2 is awaited.
    Echo,
    Messages,
}

/// Takes the bytes that a publisher sends, and gives events and the bytes to send back.
pub struct RtmpSession {
    stage: Stage,
    input: Vec<u8>,
    /// How much of `input` has been read.
    position: usize,
    arrival: SystemTime,
    output: Vec<u8>,
    chunks: ChunkReader,
    application: String,
    /// `Some` while a stream is accepted.
    demuxer: Option<FlvDemuxer>,
    was_accepted: bool,
    items: VecDeque<Item>,
    received: u64,
    acknowledged: u64,
    window: u32,
}

impl Default for RtmpSession {
    fn default() -> RtmpSession {
        RtmpSession {
            stage: Stage::Greeting,
            input: Vec::new(),
            position: 0,
            arrival: SystemTime::UNIX_EPOCH,
            output: Vec::new(),
            chunks: ChunkReader::new(),
            application: String::new(),
            demuxer: None,
            was_accepted: false,
            items: VecDeque::new(),
            received: 0,
            acknowledged: 0,
            window: WINDOW,
        }
    }
}

impl RtmpSession {
    /// Takes bytes from the peer. Call [`RtmpSession::pop`] until it has no more, before the next.
    pub fn push(&mut self, bytes: &[u8], arrival: SystemTime) {
        self.input.drain(..self.position);
        self.position = 0;
        self.input.extend_from_slice(bytes);
        self.arrival = arrival;
        self.received += bytes.len() as u64;
        // At half the window, so that the peer never has to wait.
        let is_due = self.received - self.acknowledged >= u64::from(self.window / 2);
        if is_due && self.stage == Stage::Messages {
            self.acknowledged = self.received;
            self.send_control(ACKNOWLEDGEMENT, &(self.received as u32).to_be_bytes());
        }
    }

    /// The next event. An error ends the connection; it is a clause about the peer, and quotes
    /// nothing that the peer has sent.
    pub fn pop(&mut self) -> Result<Option<RtmpEvent>, String> {
        if !self.was_accepted && self.received > MAX_BYTES_BEFORE_PUBLISHING {
            return Err("it sent over 256 KiB without publishing".into());
        }
        self.shake_hands()?;
        while self.stage == Stage::Messages {
            if let Some(item) = self.items.pop_front() {
                return Ok(Some(RtmpEvent::Item(item)));
            }
            if self.output.len() > MAX_UNSENT_BYTES {
                return Err("it does not read our answers".into());
            }
            let mut rest = &self.input[self.position..];
            let message = self.chunks.read(&mut rest, self.arrival)?;
            self.position = self.input.len() - rest.len();
            let Some(message) = message else { break };
            if let Some(event) = self.take_message(message)? {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    /// The bytes to send to the peer. The caller removes those that it has sent.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    /// Lets the peer publish.
    pub fn accept(&mut self) {
        self.demuxer = Some(FlvDemuxer::default());
        self.was_accepted = true;
        let begin = [&STREAM_BEGIN[..], &MEDIA_STREAM.to_be_bytes()].concat();
        self.send_control(USER_CONTROL, &begin);
        self.send_status("status", "NetStream.Publish.Start", "Publishing.");
    }

    /// Tells the peer why it may not publish. The reason is a short sentence.
    pub fn refuse(&mut self, reason: &'static str) {
        self.send_status("error", "NetStream.Publish.BadName", reason);
    }

    fn shake_hands(&mut self) -> Result<(), String> {
        if self.stage == Stage::Greeting {
            match self.input.first() {
                None | Some(&VERSION) => {}
                Some(&TLS_HANDSHAKE) => {
                    return Err("it speaks TLS; use rtmp://, not rtmps://".into());
                }
                Some(_) => return Err("it does not speak RTMP".into()),
            }
            let Some(greeting) = self.input.get(1..=HANDSHAKE_BYTES) else {
                return Ok(());
            };
            // Zeros for our version tell the peer to expect none of Flash's digests.
            self.output.push(VERSION);
            self.output.extend_from_slice(&[0; HANDSHAKE_BYTES]);
            self.output.extend_from_slice(greeting);
            self.position = 1 + HANDSHAKE_BYTES;
            self.stage = Stage::Echo;
        }
        if self.stage == Stage::Echo && self.input.len() - self.position >= HANDSHAKE_BYTES {
            self.position += HANDSHAKE_BYTES;
            self.stage = Stage::Messages;
        }
        Ok(())
    }

    fn take_message(&mut self, message: Message) -> Result<Option<RtmpEvent>, String> {
        let body = &message.body[..];
        let number = || {
            let cut_short = |_| format!("its control message {} is cut short", message.kind);
            (&body[..]).try_get_u32().map_err(cut_short)
        };
        match message.kind {
            SET_CHUNK_SIZE => self.chunks.set_chunk_size(number()?)?,
            ABORT => self.chunks.abort(number()?),
            WINDOW_SIZE => self.window = number()?.min(WINDOW),
            USER_CONTROL => {
                if let Some(time @ [_, _, _, _]) = body.strip_prefix(&PING_REQUEST) {
                    self.send_control(USER_CONTROL, &[&PING_RESPONSE[..], time].concat());
                }
            }
            COMMAND => return self.take_command(body),
            // After one byte, it is AMF0 too.
            AMF3_COMMAND => return self.take_command(body.get(1..).unwrap_or_default()),
            _ => {
                if let Some(demuxer) = &mut self.demuxer {
                    demuxer.push(message, &mut self.items);
                }
            }
        }
        Ok(None)
    }

    fn take_command(&mut self, body: &[u8]) -> Result<Option<RtmpEvent>, String> {
        let values = amf::decode(body);
        let value = |index: usize| values.get(index).unwrap_or(&Value::Null);
        let transaction = value(1).number().unwrap_or_default();
        match value(0).text().unwrap_or_default() {
            "connect" => {
                let application = value(2).property("app").text().unwrap_or_default();
                self.application = without_query(application).into();
                self.answer_connect(transaction);
            }
            "createStream" => {
                self.send_result(transaction, Value::Null, Value::Number(MEDIA_STREAM.into()));
            }
            "releaseStream" if transaction != 0.0 => {
                self.send_result(transaction, Value::Null, Value::Null);
            }
            "FCPublish" => {
                let status = status("status", "NetStream.Publish.Start", "Go on.");
                let name = Value::Text(b"onFCPublish");
                self.send_command(0, &[name, Value::Number(0.0), Value::Null, status]);
            }
            "publish" => {
                self.demuxer = None;
                let name = without_query(value(3).text().unwrap_or_default());
                let parts = self.application.split('/').chain(name.split('/'));
                let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
                let path = parts.join("/");
                return Ok(Some(RtmpEvent::Publish { path }));
            }
            // No answer is sent: a peer that closes with one unread resets the connection, and
            // that throws away the pictures that it has not yet sent.
            "deleteStream" | "closeStream" => {
                return Ok(self.demuxer.take().map(|_| RtmpEvent::Unpublish));
            }
            "play" => return Err("it asks to play, and this port only takes streams in".into()),
            _ => {}
        }
        Ok(None)
    }

    fn answer_connect(&mut self, transaction: f64) {
        let window = WINDOW.to_be_bytes();
        self.send_control(WINDOW_SIZE, &window);
        self.send_control(PEER_BANDWIDTH, &[&window[..], &[DYNAMIC_LIMIT]].concat());
        let server = Value::Object(vec![
            (b"fmsVer", Value::Text(b"FMS/3,0,1,123")),
            (b"capabilities", Value::Number(31.0)),
        ]);
        let status = status("status", "NetConnection.Connect.Success", "Connected.");
        self.send_result(transaction, server, status);
    }

    fn send_result(&mut self, transaction: f64, properties: Value<'_>, result: Value<'_>) {
        let name = Value::Text(b"_result");
        self.send_command(0, &[name, Value::Number(transaction), properties, result]);
    }

    fn send_status(&mut self, level: &str, code: &str, description: &str) {
        let name = Value::Text(b"onStatus");
        let status = status(level, code, description);
        self.send_command(
            MEDIA_STREAM,
            &[name, Value::Number(0.0), Value::Null, status],
        );
    }

    fn send_command(&mut self, stream: u32, values: &[Value<'_>]) {
        let body = amf::encode(values);
        write_message(COMMAND_CHUNKS, COMMAND, stream, &body, &mut self.output);
    }

    fn send_control(&mut self, kind: u8, body: &[u8]) {
        write_message(CONTROL_CHUNKS, kind, 0, body, &mut self.output);
    }
}

fn status<'a>(level: &'a str, code: &'a str, description: &'a str) -> Value<'a> {
    Value::Object(vec![
        (b"level", Value::Text(level.as_bytes())),
        (b"code", Value::Text(code.as_bytes())),
        (b"description", Value::Text(description.as_bytes())),
    ])
}

fn without_query(name: &str) -> &str {
    name.split_once('?').map_or(name, |(name, _)| name)
}
