//! The least that recording a UDP stream can cost: `recvmmsg` and `writev`, and nothing else.
//!
//! `floor PORT FILE` ends a second after the last datagram.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Write};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{MsgFlags, MultiHeaders, recvmmsg, setsockopt, sockopt};

const BATCH: usize = 256;
const RECEIVE_BUFFER: usize = 32 << 20;

fn main() -> Result<()> {
    let argument = |index| {
        std::env::args()
            .nth(index)
            .context("usage: floor PORT FILE")
    };
    let socket = UdpSocket::bind(format!("127.0.0.1:{}", argument(1)?))?;
    let mut file = File::create(argument(2)?)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
    socket.peek_from(&mut [0])?;

    let mut slots = vec![[0; 2048]; BATCH];
    let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
    let mut last_heard = Instant::now();
    while last_heard.elapsed() < Duration::from_secs(1) {
        let mut buffers: Vec<_> = slots
            .iter_mut()
            .map(|slot| [IoSliceMut::new(slot)])
            .collect();
        let received = recvmmsg(
            socket.as_raw_fd(),
            &mut headers,
            &mut buffers,
            MsgFlags::MSG_DONTWAIT,
            None,
        );
        let lengths: Vec<_> = received
            .into_iter()
            .flatten()
            .map(|message| message.bytes)
            .collect();
        if !lengths.is_empty() {
            let datagrams: Vec<_> = slots
                .iter()
                .zip(&lengths)
                .map(|(slot, &length)| IoSlice::new(&slot[..length]))
                .collect();
            let written = file.write_vectored(&datagrams)?;
            ensure!(written == lengths.iter().sum::<usize>(), "short write");
            last_heard = Instant::now();
        }
        if lengths.len() < BATCH {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    Ok(())
}
