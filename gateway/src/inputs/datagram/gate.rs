//! Lets one sender at a time through a port. Two would interleave their bytes and ruin both
//! streams.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

/// A sender keeps the port until it has been silent for twice its longest recent pause, within
/// these bounds.
const SHORTEST_HOLD: Duration = Duration::from_millis(250);
const LONGEST_HOLD: Duration = Duration::from_secs(3);
const HELD_BYTES: usize = 64 << 20;
/// What holding a datagram costs beyond its bytes.
const DATAGRAM_OVERHEAD: usize = 64;

/// Another sender, whose datagrams are kept in case it is the first one's successor.
pub(super) struct Rival {
    pub address: SocketAddr,
    pub datagrams: Vec<(SystemTime, Vec<u8>)>,
    since: Instant,
    bytes: usize,
}

pub(super) enum Verdict {
    /// It has the port from now on, in place of this sender.
    Succeeds(SocketAddr, Rival),
    /// This sender is still sending.
    IsRefused(SocketAddr, Rival),
}

#[derive(Default)]
pub(super) struct SenderGate {
    current: Option<(SocketAddr, Instant)>,
    longest_pause: Duration,
    rival: Option<Rival>,
    rival_heard: Option<Instant>,
}

impl SenderGate {
    pub(super) fn sender(&self) -> Option<SocketAddr> {
        self.current.map(|(address, _)| address)
    }

    /// Whether what `sender` sends to a related port is sure to be the current sender's. Parity has
    /// no SSRC to go by.
    pub(super) fn vouches_for(&self, sender: SocketAddr, now: Instant) -> bool {
        self.sender()
            .is_some_and(|current| current.ip() == sender.ip())
            && self
                .rival_heard
                .is_none_or(|heard| now > heard + LONGEST_HOLD)
    }

    /// Says whether the datagram is the current sender's; if not, it is held. An earlier rival may
    /// be refused for it.
    pub(super) fn admit(
        &mut self,
        sender: SocketAddr,
        datagram: &[u8],
        now: Instant,
        wall_time: SystemTime,
    ) -> (bool, Option<Verdict>) {
        let (current, heard) = self.current.get_or_insert((sender, now));
        if *current == sender {
            if now != *heard {
                let pause = now - *heard;
                *heard = now;
                self.longest_pause = self.longest_pause * 63 / 64;
                if pause < LONGEST_HOLD / 2 {
                    self.longest_pause = self.longest_pause.max(pause);
                }
            }
            return (true, None);
        }
        let refused = self
            .rival
            .take_if(|rival| rival.address != sender)
            .map(|rival| Verdict::IsRefused(*current, rival));
        let rival = self.rival.get_or_insert(Rival {
            address: sender,
            datagrams: Vec::new(),
            since: now,
            bytes: 0,
        });
        self.rival_heard = Some(now);
        rival.bytes += datagram.len() + DATAGRAM_OVERHEAD;
        rival.datagrams.push((wall_time, datagram.to_vec()));
        (false, refused)
    }

    /// Decides on the rival, if it is time to. `is_last` says that no more datagrams will come.
    pub(super) fn decide(&mut self, now: Instant, is_last: bool) -> Option<Verdict> {
        let (current, heard) = self.current?;
        let rival = self.rival.as_ref()?;
        let hold_time = (2 * self.longest_pause).clamp(SHORTEST_HOLD, LONGEST_HOLD);
        let must_decide = is_last || rival.bytes > HELD_BYTES;
        if heard >= rival.since + hold_time || (must_decide && heard > rival.since) {
            return self
                .rival
                .take()
                .map(|rival| Verdict::IsRefused(current, rival));
        }
        if !must_decide && now < heard + hold_time {
            return None;
        }
        let rival = self.rival.take()?;
        self.current = Some((rival.address, now));
        self.longest_pause = Duration::ZERO;
        Some(Verdict::Succeeds(current, rival))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The datagrams that get through, of those sent at these milliseconds from these ports.
    fn passed(sent: impl IntoIterator<Item = (u64, u16)>) -> Vec<(u64, u16)> {
        let mut gate = SenderGate::default();
        let start = Instant::now();
        let mut sent = Vec::from_iter(sent);
        sent.sort();
        let mut passed = Vec::new();
        for (number, &(time, port)) in sent.iter().enumerate() {
            let now = start + Duration::from_millis(time);
            let (is_admitted, _) = gate.admit(
                ([127, 0, 0, 1], port).into(),
                &[number as u8],
                now,
                SystemTime::UNIX_EPOCH,
            );
            if is_admitted {
                passed.push((time, port));
            }
            if let Some(Verdict::Succeeds(_, rival)) = gate.decide(now, number + 1 == sent.len()) {
                passed.extend(
                    rival
                        .datagrams
                        .iter()
                        .map(|(_, bytes)| sent[usize::from(bytes[0])]),
                );
            }
        }
        passed
    }

    #[test]
    fn a_successor_loses_nothing() {
        let sent: Vec<_> = (0..50)
            .map(|frame| (40 * frame, if frame < 20 { 1 } else { 2 }))
            .collect();
        assert_eq!(passed(sent.clone()), sent);
    }

    #[test]
    fn a_busy_intruder_does_not_displace_a_slow_feed() {
        let slow: Vec<_> = (0..7).map(|second| (1000 * second, 1)).collect();
        assert_eq!(
            passed(
                slow.iter()
                    .copied()
                    .chain((30..145).map(|frame| (40 * frame + 1, 2)))
            ),
            slow
        );
    }
}
