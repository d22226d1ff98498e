//! The kinds of place that a URL can name.

use std::path::PathBuf;

use super::address::{Address, Role};
use super::rtmp::RtmpAddress;
use super::rtsp::RtspAddress;
use super::srt::SrtAddress;
use super::st2110::St2110Session;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Endpoint {
    Udp(Address),
    /// One leg, or the two of ST 2022-7.
    Rtp {
        legs: Vec<Address>,
        clock_rate: u32,
    },
    Tcp(Address),
    Srt(SrtAddress),
    Rtsp(RtspAddress),
    Rtmp(RtmpAddress),
    St2110(St2110Session),
    /// A program and its arguments. No URL names one.
    Command(Vec<String>),
    FreeD(Address),
    OpenTrackIo(Address),
    File(PathBuf),
    /// Standard input or output.
    Standard,
}

impl Endpoint {
    pub(super) fn addresses(&self) -> &[Address] {
        match self {
            Endpoint::Rtp { legs, .. } => legs,
            Endpoint::Udp(address)
            | Endpoint::Tcp(address)
            | Endpoint::FreeD(address)
            | Endpoint::OpenTrackIo(address) => std::slice::from_ref(address),
            Endpoint::Srt(SrtAddress { address, .. })
            | Endpoint::Rtsp(RtspAddress { address, .. })
            | Endpoint::Rtmp(RtmpAddress { address, .. }) => std::slice::from_ref(address),
            Endpoint::St2110(session) => &session.addresses,
            Endpoint::File(_) | Endpoint::Standard | Endpoint::Command(_) => &[],
        }
    }

    /// One warning that lists the parts of the URL that have no effect in `role`, if any.
    pub(crate) fn unused_options(&self, role: Role) -> Option<String> {
        let mut names = Vec::new();
        for (unused_by, name) in self.addresses().iter().flat_map(|address| &address.unused) {
            if *unused_by != role {
                continue;
            }
            let name = name.replace(char::is_control, " ");
            if !names.contains(&name) {
                names.push(name);
            }
        }
        if names.is_empty() {
            return None;
        }
        Some(format!(
            "these parts of the URL do not apply here, and are ignored: {}",
            names.join(", ")
        ))
    }

    /// The ports that a receiver opens.
    pub(crate) fn ports(&self) -> Vec<u16> {
        if self.calls() {
            return Vec::new();
        }
        self.addresses()
            .iter()
            .map(Address::receiving_port)
            .collect()
    }

    /// Whether an input here calls its sender.
    fn calls(&self) -> bool {
        match self {
            Endpoint::Srt(address) => !address.is_listener(),
            Endpoint::Rtsp(_) => true,
            _ => false,
        }
    }

    /// Whether several inputs can listen on its port.
    pub(crate) fn shares_port(&self) -> bool {
        matches!(self, Endpoint::Srt(_) | Endpoint::Rtmp(_))
    }

    /// The same endpoint, on ports of the system's choice.
    pub(crate) fn on_any_port(mut self) -> Endpoint {
        let addresses = match &mut self {
            Endpoint::Rtp { legs, .. } => &mut legs[..],
            Endpoint::Udp(address)
            | Endpoint::Tcp(address)
            | Endpoint::FreeD(address)
            | Endpoint::OpenTrackIo(address) => std::slice::from_mut(address),
            Endpoint::Srt(SrtAddress { address, .. })
            | Endpoint::Rtmp(RtmpAddress { address, .. }) => std::slice::from_mut(address),
            Endpoint::St2110(session) => &mut session.addresses[..],
            Endpoint::Rtsp(_) | Endpoint::File(_) | Endpoint::Standard | Endpoint::Command(_) => {
                &mut []
            }
        };
        for address in addresses {
            address.port = 0;
            address.local_port = None;
            address.fec = None;
        }
        self
    }

    pub(crate) fn is_tracker(&self) -> bool {
        matches!(self, Endpoint::FreeD(_) | Endpoint::OpenTrackIo(_))
    }

    /// Whether it has an end, and can be made to wait.
    pub(crate) fn is_file(&self) -> bool {
        matches!(self, Endpoint::File(_) | Endpoint::Standard)
    }
}
