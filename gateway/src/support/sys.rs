//! The system calls that no safe wrapper covers well enough. All of this crate's `unsafe` is here.
#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, size_of_val, zeroed};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use socket2::SockAddr;

const BATCH: usize = 64;
/// The largest datagram, and a little so that the slots do not all fall in the same cache sets.
const SLOT_BYTES: usize = 65_536 + 1472;

/// Frames are allocated on one thread and freed on another, megabytes at a time. By default glibc
/// hands that memory back to the kernel at once, and the next frame pays for a page fault on every
/// page.
pub(crate) fn keep_freed_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt takes plain integers, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
        // Each arena reserves 64 MiB of address space, which counts against a memory limit.
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// Has the kernel kill the child when the thread that spawns it ends, however that comes about.
pub(crate) fn die_with_this_thread(command: &mut Command) {
    let parent = std::process::id();
    let arm = move || {
        // SAFETY: prctl takes plain integers here.
        if unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // We may have been killed just before.
        if std::os::unix::process::parent_id() != parent {
            return Err(io::Error::from_raw_os_error(libc::ESRCH));
        }
        Ok(())
    };
    // SAFETY: the closure only makes system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(arm) };
}

/// Kills a process group when it is dropped, or when this process dies. That reaches a child's own
/// children, which `PR_SET_PDEATHSIG` does not.
///
/// It is a pipe that is never used. When one end closes, the kernel signals the owner of the other
/// (`O_ASYNC`): here the owner is the group, and the signal is SIGKILL.
pub(crate) struct GroupKiller {
    _ends: [OwnedFd; 2],
}

impl GroupKiller {
    pub(crate) fn new(group: u32) -> io::Result<GroupKiller> {
        /// The `libc` crate lacks it for glibc.
        const F_SETSIG: libc::c_int = 10;
        let (reader, writer) = io::pipe()?;
        let ends: [OwnedFd; 2] = [reader.into(), writer.into()];
        let settings = [
            (libc::F_SETOWN, -(group as libc::pid_t)),
            (F_SETSIG, libc::SIGKILL),
            (libc::F_SETFL, libc::O_ASYNC),
        ];
        for end in &ends {
            for (setting, value) in settings {
                // SAFETY: the descriptor is open, and each of these settings takes an integer.
                if unsafe { libc::fcntl(end.as_raw_fd(), setting, value) } == -1 {
                    return Err(io::Error::last_os_error());
                }
            }
        }
        Ok(GroupKiller { _ends: ends })
    }
}

/// `leader` is a child that leads a process group, and has not been waited for.
pub(crate) fn signal_group(leader: u32, signal: libc::c_int) {
    // SAFETY: killpg takes plain integers. It fails only if there is nobody left to signal.
    unsafe { libc::killpg(leader as libc::pid_t, signal) };
}

/// Whether a child has exited. It is left to be waited for, so its id is not given to another.
pub(crate) fn has_exited(child: u32) -> bool {
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: siginfo_t is plain integers, and its process id stays 0 while the child runs.
    unsafe {
        let mut status: libc::siginfo_t = zeroed();
        libc::waitid(libc::P_PID, child, &mut status, options) != 0 || status.si_pid() != 0
    }
}

/// Room for the datagrams of one `recvmmsg`. Pages that no datagram reaches are never touched.
pub(crate) struct DatagramBatch {
    slots: Vec<u8>,
    senders: [libc::sockaddr_in6; BATCH],
    /// The bytes in each slot, and in each of its datagrams but the last: the kernel may join
    /// several (GRO).
    lengths: Vec<(usize, usize)>,
}

/// The one control message that a socket of ours is set to get.
#[derive(Clone, Copy)]
#[repr(C)]
struct GroMessage {
    head: libc::cmsghdr,
    datagram_size: libc::c_int,
}

impl GroMessage {
    /// No datagram is larger than a slot, so that size leaves an unjoined one whole.
    fn datagram_size(&self) -> usize {
        let is_joined =
            self.head.cmsg_level == libc::SOL_UDP && self.head.cmsg_type == libc::UDP_GRO;
        if is_joined {
            self.datagram_size as usize
        } else {
            SLOT_BYTES
        }
    }
}

impl DatagramBatch {
    pub(crate) fn new() -> DatagramBatch {
        DatagramBatch {
            slots: vec![0; BATCH * SLOT_BYTES],
            // SAFETY: sockaddr_in6 is plain integers.
            senders: unsafe { zeroed() },
            lengths: Vec::with_capacity(BATCH),
        }
    }

    /// Takes what is waiting without blocking, and says whether more may be.
    pub(crate) fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<bool> {
        // SAFETY: all are plain integers and pointers, for which zero is valid.
        let mut buffers: [libc::iovec; BATCH] = unsafe { zeroed() };
        // SAFETY: as above.
        let mut messages: [libc::mmsghdr; BATCH] = unsafe { zeroed() };
        // SAFETY: as above.
        let mut controls: [GroMessage; BATCH] = unsafe { zeroed() };
        let places = self
            .slots
            .chunks_exact_mut(SLOT_BYTES)
            .zip(&mut self.senders)
            .zip(&mut controls);
        for (((slot, sender), control), (buffer, message)) in
            places.zip(buffers.iter_mut().zip(&mut messages))
        {
            *buffer = libc::iovec {
                iov_base: slot.as_mut_ptr().cast(),
                iov_len: slot.len(),
            };
            message.msg_hdr.msg_iov = buffer;
            message.msg_hdr.msg_iovlen = 1;
            message.msg_hdr.msg_namelen = size_of_val(sender) as libc::socklen_t;
            message.msg_hdr.msg_name = std::ptr::from_mut(sender).cast();
            message.msg_hdr.msg_control = std::ptr::from_mut(control).cast();
            message.msg_hdr.msg_controllen = size_of::<GroMessage>() as _;
        }
        // SAFETY: each message points to a slot, an address and a control message of the stated
        // sizes, which outlive the call.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                messages.as_mut_ptr(),
                BATCH as _,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        };
        self.lengths.clear();
        let Ok(count) = usize::try_from(count) else {
            let error = io::Error::last_os_error();
            return match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(false),
                _ => Err(error),
            };
        };
        for (message, control) in messages[..count].iter().zip(&controls) {
            self.lengths
                .push((message.msg_len as usize, control.datagram_size()));
        }
        Ok(self.lengths.len() == BATCH)
    }

    /// The datagrams of the last call, each with its sender.
    pub(crate) fn datagrams(&self) -> impl Iterator<Item = (SocketAddr, &[u8])> {
        let slots = self.slots.chunks_exact(SLOT_BYTES).zip(&self.lengths);
        self.senders
            .iter()
            .zip(slots)
            .flat_map(|(sender, (slot, &(length, datagram_size)))| {
                // In a sockaddr_in, the address stands where a sockaddr_in6 has its flow label.
                let address = match i32::from(sender.sin6_family) {
                    libc::AF_INET => IpAddr::from(sender.sin6_flowinfo.to_ne_bytes()),
                    _ => IpAddr::from(sender.sin6_addr.s6_addr).to_canonical(),
                };
                let sender = SocketAddr::new(address, u16::from_be(sender.sin6_port));
                slot[..length]
                    .chunks(datagram_size.max(1))
                    .map(move |datagram| (sender, datagram))
            })
    }
}

/// How many datagrams the kernel has dropped for want of room in the socket's buffer. The count
/// wraps.
pub(crate) fn dropped_datagrams(socket: BorrowedFd<'_>) -> io::Result<u32> {
    let mut memory = [0u32; 1 + libc::SK_MEMINFO_DROPS as usize];
    let mut size = size_of_val(&memory) as libc::socklen_t;
    // SAFETY: the kernel writes at most `size` bytes to `memory`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_MEMINFO,
            memory.as_mut_ptr().cast(),
            &mut size,
        )
    };
    if result == 0 {
        Ok(memory[libc::SK_MEMINFO_DROPS as usize])
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Joins `group` on the interface with this index (0 lets the routes decide), for one source or for
/// any (RFC 3678).
pub(crate) fn join_group(
    socket: BorrowedFd<'_>,
    group: IpAddr,
    interface: u32,
    source: Option<IpAddr>,
) -> io::Result<()> {
    let storage = |address: IpAddr| {
        let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        // SAFETY: the storage is a sockaddr_storage.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: interface,
        gsr_group: storage(group),
        gsr_source: storage(source.unwrap_or(group)),
    };
    // A group_req is a group_source_req without its last field.
    let (option, size) = match source {
        Some(_) => (
            libc::MCAST_JOIN_SOURCE_GROUP,
            size_of::<libc::group_source_req>(),
        ),
        None => (libc::MCAST_JOIN_GROUP, size_of::<libc::group_req>()),
    };
    let level = if group.is_ipv4() {
        libc::IPPROTO_IP
    } else {
        libc::IPPROTO_IPV6
    };
    // SAFETY: `request` is at least `size` bytes long, and the kernel only reads it.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const request).cast(),
            size as _,
        )
    };
    if result == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
