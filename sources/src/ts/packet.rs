//! Finds transport packets in bytes that may start anywhere and have holes (2.4.3).

pub(crate) const SYNC_BYTE: u8 = 0x47;
pub(super) const PACKET_BYTES: usize = 188;
/// Plain packets, those with M2TS's time stamp, and those with DVB's parity.
const STRIDES: [usize; 3] = [188, 192, 204];

pub(super) struct TsPacket<'a> {
    pub pid: u16,
    /// Whether a PES packet or a section starts in it.
    pub is_start: bool,
    pub is_scrambled: bool,
    pub continuity: u8,
    /// Whether the sender says that the continuity count need not follow on.
    pub is_discontinuous: bool,
    /// Whether it is padded, as the last packet of a PES packet nearly always is.
    pub is_stuffed: bool,
    pub payload: &'a [u8],
}

impl<'a> TsPacket<'a> {
    /// `None` if it has no payload, or is marked as faulty.
    fn parse(bytes: &'a [u8]) -> Option<TsPacket<'a>> {
        let (&[_, high, low, control], mut payload) = bytes.split_first_chunk()?;
        if high & 0x80 != 0 || control & 0x10 == 0 {
            return None;
        }
        let mut flags = 0;
        let mut is_stuffed = false;
        if control & 0x20 != 0 {
            let length = usize::from(*payload.split_off_first()?);
            let field = payload.split_off(..length)?;
            flags = field.first().copied().unwrap_or(0);
            let pcr_bytes = 6 * usize::from(flags & 0x10 != 0);
            let has_other_fields = flags & 0x0f != 0;
            is_stuffed = flags == 0 || (!has_other_fields && length > 1 + pcr_bytes);
        }
        Some(TsPacket {
            pid: u16::from_be_bytes([high & 0x1f, low]),
            is_start: high & 0x40 != 0,
            is_scrambled: control & 0xc0 != 0,
            continuity: control & 0x0f,
            is_discontinuous: flags & 0x80 != 0,
            is_stuffed,
            payload,
        })
    }
}

#[derive(Default)]
pub(super) struct PacketFramer {
    /// What was left of the last push.
    rest: Vec<u8>,
    /// `None` while there is no sync.
    stride: Option<usize>,
}

impl PacketFramer {
    pub(super) fn push(&mut self, bytes: &[u8], mut take: impl FnMut(TsPacket<'_>)) {
        let mut held = std::mem::take(&mut self.rest);
        if held.is_empty() {
            held.extend_from_slice(self.split(bytes, &mut take));
        } else {
            held.extend_from_slice(bytes);
            let used = held.len() - self.split(&held, &mut take).len();
            held.drain(..used);
        }
        self.rest = held;
    }

    /// Forgets what is left, and says whether that was a part of a packet.
    pub(super) fn cut(&mut self, mut take: impl FnMut(TsPacket<'_>)) -> bool {
        let rest = std::mem::take(&mut self.rest);
        let was_in_sync = self.stride.take().is_some();
        match rest.get(..PACKET_BYTES) {
            // The time stamp of an M2TS packet comes before it, so none follows the last.
            Some(last) if was_in_sync => {
                if let Some(packet) = TsPacket::parse(last) {
                    take(packet);
                }
                false
            }
            _ => !rest.is_empty(),
        }
    }

    /// Gives the bytes that have to wait for more.
    fn split<'a>(&mut self, mut bytes: &'a [u8], take: &mut impl FnMut(TsPacket<'_>)) -> &'a [u8] {
        loop {
            let Some(stride) = self.stride else {
                bytes = self.find_sync(bytes);
                if self.stride.is_none() {
                    return bytes;
                }
                continue;
            };
            let Some((packet, after)) = bytes.split_at_checked(stride) else {
                return bytes;
            };
            // A packet that spans a lost datagram shows itself by what follows it.
            if packet[0] != SYNC_BYTE || after.first().is_some_and(|&next| next != SYNC_BYTE) {
                self.stride = None;
                bytes = &bytes[1..];
                continue;
            }
            if let Some(packet) = TsPacket::parse(&packet[..PACKET_BYTES]) {
                take(packet);
            }
            bytes = after;
        }
    }

    /// Skips to the first byte that starts three packets in a row, or may yet prove to.
    fn find_sync<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        for start in memchr::memchr_iter(SYNC_BYTE, bytes) {
            let from_here = &bytes[start..];
            for stride in STRIDES {
                let Some(&third) = from_here.get(2 * stride) else {
                    return from_here;
                };
                if from_here[stride] == SYNC_BYTE && third == SYNC_BYTE {
                    self.stride = Some(stride);
                    return from_here;
                }
            }
        }
        &[]
    }
}
