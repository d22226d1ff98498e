//! RTMP's chunk stream (RTMP 1.0, 5.3): chunks to messages, and back.

use std::collections::HashMap;
use std::time::SystemTime;

use bytes::{Buf, BufMut, Bytes};

const FIRST_CHUNK_SIZE: usize = 128;
/// A time field with this value says that the real one follows the header.
const EXTENDED: u32 = 0xff_ffff;
const MAX_CHUNK_STREAMS: usize = 64;
/// For all unfinished messages together. It is two of the largest that a header can state.
const MAX_UNFINISHED_BYTES: usize = 32 << 20;

pub(super) struct Message {
    pub kind: u8,
    /// Milliseconds.
    pub timestamp: u32,
    pub body: Bytes,
    /// When its first chunk came.
    pub arrival: SystemTime,
}

/// What a chunk may leave out, because the last on its chunk stream has said it.
#[derive(Clone, Copy, Default)]
struct Header {
    kind: u8,
    length: usize,
    timestamp: u32,
    /// The last time field, whether it was a time or a step.
    time_field: u32,
    is_extended: bool,
}

#[derive(Default)]
struct ChunkStream {
    header: Header,
    /// The message so far, and when it began to arrive.
    unfinished: Option<(Vec<u8>, SystemTime)>,
}

pub(super) struct ChunkReader {
    streams: HashMap<u32, ChunkStream>,
    chunk_size: usize,
    /// The chunk stream whose chunk is arriving, and the bytes that the chunk still lacks.
    open_chunk: Option<(u32, usize)>,
}

impl ChunkReader {
    pub(super) fn new() -> ChunkReader {
        ChunkReader {
            streams: HashMap::new(),
            chunk_size: FIRST_CHUNK_SIZE,
            open_chunk: None,
        }
    }

    pub(super) fn set_chunk_size(&mut self, size: u32) -> Result<(), String> {
        if size == 0 {
            return Err("it set a chunk size of 0".into());
        }
        self.chunk_size = size as usize;
        Ok(())
    }

    /// Drops the unfinished message of a chunk stream.
    pub(super) fn abort(&mut self, id: u32) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.unfinished = None;
        }
    }

    /// Takes bytes from `input` up to the end of the next message. With no message to give, it
    /// leaves only an unfinished chunk header.
    pub(super) fn read(
        &mut self,
        input: &mut &[u8],
        arrival: SystemTime,
    ) -> Result<Option<Message>, String> {
        loop {
            if self.open_chunk.is_none() {
                self.open_next_chunk(input, arrival)?;
            }
            let Some((id, lacking)) = self.open_chunk.take() else {
                return Ok(None);
            };
            let stream = self.streams.entry(id).or_default();
            let (body, _) = stream.unfinished.get_or_insert((Vec::new(), arrival));
            let count = lacking.min(input.len());
            body.extend_from_slice(&input[..count]);
            input.advance(count);
            if count < lacking {
                self.open_chunk = Some((id, lacking - count));
                return Ok(None);
            }
            let header = stream.header;
            let is_whole = |(body, _): &mut (Vec<u8>, _)| body.len() == header.length;
            if let Some((body, arrival)) = stream.unfinished.take_if(is_whole) {
                return Ok(Some(Message {
                    kind: header.kind,
                    timestamp: header.timestamp,
                    body: body.into(),
                    arrival,
                }));
            }
        }
    }

    /// It does nothing until `input` has the whole header.
    fn open_next_chunk(&mut self, input: &mut &[u8], arrival: SystemTime) -> Result<(), String> {
        let mut rest = *input;
        let Some((format, id)) = basic_header(&mut rest) else {
            return Ok(());
        };
        let stream = self.streams.get(&id);
        if stream.is_none() {
            // librtmp opens a chunk stream with format 1, to answer a ping.
            if format > 1 {
                return Err(format!("chunk stream {id} starts without a header"));
            }
            if self.streams.len() == MAX_CHUNK_STREAMS {
                return Err(format!("it uses over {MAX_CHUNK_STREAMS} chunk streams"));
            }
        }
        let last = stream.map(|stream| stream.header).unwrap_or_default();
        let so_far = stream.and_then(|stream| stream.unfinished.as_ref());
        let (header, received) = match so_far {
            Some(_) if format != 3 => {
                return Err(format!(
                    "chunk stream {id} starts a message before its last is whole"
                ));
            }
            Some((body, _)) => (continuation_header(last, &mut rest), body.len()),
            None => (message_header(format, last, &mut rest), 0),
        };
        let Some(header) = header else { return Ok(()) };
        if so_far.is_none() && self.unfinished_bytes() + header.length > MAX_UNFINISHED_BYTES {
            return Err("its unfinished messages are over 32 MiB".into());
        }
        let stream = self.streams.entry(id).or_default();
        stream.header = header;
        stream.unfinished.get_or_insert((Vec::new(), arrival));
        self.open_chunk = Some((id, self.chunk_size.min(header.length - received)));
        *input = rest;
        Ok(())
    }

    fn unfinished_bytes(&self) -> usize {
        self.streams
            .values()
            .filter(|stream| stream.unfinished.is_some())
            .map(|stream| stream.header.length)
            .sum()
    }
}

/// The chunk's format, and the id of its chunk stream.
fn basic_header(rest: &mut &[u8]) -> Option<(u8, u32)> {
    let first = rest.try_get_u8().ok()?;
    let id = match first & 0x3f {
        0 => 64 + u32::from(rest.try_get_u8().ok()?),
        1 => 64 + u32::from(rest.try_get_u16_le().ok()?),
        id => id.into(),
    };
    Some((first >> 6, id))
}

fn message_header(format: u8, last: Header, rest: &mut &[u8]) -> Option<Header> {
    let mut header = last;
    if format <= 2 {
        header.time_field = rest.try_get_uint(3).ok()? as u32;
        header.is_extended = header.time_field == EXTENDED;
    }
    if format <= 1 {
        header.length = rest.try_get_uint(3).ok()? as usize;
        header.kind = rest.try_get_u8().ok()?;
    }
    if format == 0 {
        let _message_stream = rest.try_get_u32_le().ok()?;
        header.timestamp = 0;
    }
    if header.is_extended {
        header.time_field = rest.try_get_u32().ok()?;
    }
    header.timestamp = header.timestamp.wrapping_add(header.time_field);
    Some(header)
}

/// Senders disagree on whether a message's later chunks repeat its extended timestamp.
fn continuation_header(last: Header, rest: &mut &[u8]) -> Option<Header> {
    if last.is_extended {
        let next = u32::from_be_bytes(*rest.first_chunk()?);
        if next == last.time_field || next == last.timestamp {
            rest.advance(4);
        }
    }
    Some(last)
}

/// Writes a message at time 0. `id` is below 64.
pub(super) fn write_message(id: u8, kind: u8, stream: u32, body: &[u8], output: &mut Vec<u8>) {
    output.put_u8(id);
    output.put_uint(0, 3);
    output.put_uint(body.len() as u64, 3);
    output.put_u8(kind);
    output.put_u32_le(stream);
    for (index, chunk) in body.chunks(FIRST_CHUNK_SIZE).enumerate() {
        if index > 0 {
            output.put_u8(0xc0 | id);
        }
        output.put_slice(chunk);
    }
}
