//! Chooses a decoder for each frame: a built-in one, or a process.

use std::sync::Arc;

use super::builtin::BuiltinDecoder;
use super::external::{ExternalCodec, StartDecoder};
use super::frame::{CodedFrame, Fault, Format};
use super::queue::BlockQueue;
use crate::packet::Time;

pub(super) struct Router {
    pub queue: BlockQueue,
    builtin: BuiltinDecoder,
    /// Or why there is none.
    starter: Result<Arc<dyn StartDecoder>, String>,
    /// What the newest process decodes, while it takes frames.
    process_format: Option<Format>,
}

impl Router {
    pub(super) fn new(starter: Option<Arc<dyn StartDecoder>>) -> Router {
        Router {
            queue: BlockQueue::default(),
            builtin: BuiltinDecoder::default(),
            starter: starter.ok_or_else(|| "there is no external decoder".to_owned()),
            process_format: None,
        }
    }

    pub(super) fn note_loss(&mut self) {
        self.queue.note_loss();
        self.builtin.reset();
    }

    pub(super) fn close_process(&mut self) {
        if self.process_format.take().is_some() {
            self.queue.close_process();
        }
    }

    pub(super) fn decode(&mut self, time: Time, frame: CodedFrame) {
        if self.process_format.as_ref() != Some(&frame.format) {
            self.close_process();
            if let Some(codec) = &frame.format.external {
                self.start_process(codec, &frame.format);
            }
        }
        if self.process_format.is_some() {
            self.queue.push_frame(time, frame.data);
            return;
        }
        let Some(codec) = frame.format.builtin else {
            self.queue.note_loss();
            return;
        };
        match self.builtin.decode(codec, &frame) {
            Ok(pcm) => self.queue.push_pcm(time, pcm),
            Err(fault) => self.queue.fail(fault),
        }
    }

    fn start_process(&mut self, codec: &ExternalCodec, format: &Format) {
        if !self.queue.has_room_for_process() {
            let fault = Fault::fixed("the sound changes its format too often to be decoded");
            self.queue.report(fault);
            return;
        }
        let cause = match &self.starter {
            Ok(starter) => match starter.start(codec) {
                Ok(process) => {
                    self.queue.add_process(process);
                    self.process_format = Some(format.clone());
                    return;
                }
                Err(cause) => cause,
            },
            Err(cause) => cause.clone(),
        };
        let text = if format.builtin.is_some() {
            format!("if the sound is HE-AAC, only its lower frequencies are kept: {cause}")
        } else {
            format!("{} sound cannot be decoded: {cause}", format.name)
        };
        self.queue.report(Fault {
            kind: format.name,
            text,
        });
        self.starter = Err(cause);
    }
}
