//! A durable write that runs while its thread goes on to other nodes.
//!
//! This is Linux's native AIO, not `io_uring`, for two of its traits: any thread can wait for the
//! write, whatever has become of the one that began it; and a process that is killed keeps its
//! locks on the nodes until the write has ended.

use crate::base::Buffer;
use libc::{c_long, syscall};
use parking_lot::Mutex;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

/// Contexts without a write. Destroying one takes milliseconds, so they last as long as the process.
static IDLE: Mutex<Vec<u64>> = Mutex::new(Vec::new());

/// The kernel's `struct iocb`, for 64 bits.
#[repr(C)]
#[derive(Default)]
struct Control {
    tag: u64,
    /// The write's flags are its upper half, in either byte order.
    flags: u64,
    opcode: u16,
    priority: i16,
    fd: i32,
    buffer: u64,
    len: u64,
    offset: u64,
    unused: [u64; 2],
}

/// Dropping it waits for the write to end.
pub struct Write {
    context: Option<u64>,
    bytes: Arc<Buffer>,
}

impl Write {
    /// Begins to write as with `O_DSYNC`. Gives `None`, with nothing written, if the kernel declines.
    pub fn start(file: &OwnedFd, offset: u64, bytes: &Arc<Buffer>) -> Option<Self> {
        const PWRITE: u16 = 1;
        let mut context = IDLE.lock().pop().unwrap_or(0);
        // SAFETY: the kernel writes one word, at a valid address.
        if context == 0 && unsafe { syscall(libc::SYS_io_setup, c_long::from(1), &raw mut context) } != 0 {
            return None;
        }
        let mut control = Control {
            flags: (libc::RWF_DSYNC as u64) << 32,
            opcode: PWRITE,
            fd: file.as_raw_fd(),
            buffer: bytes.as_ptr() as u64,
            len: bytes.len() as u64,
            offset,
            ..Control::default()
        };
        let list = [&raw mut control];
        // SAFETY: the control block is used only during the call, and the bytes are kept until the end.
        if unsafe { syscall(libc::SYS_io_submit, context, c_long::from(1), list.as_ptr()) } != 1 {
            IDLE.lock().push(context);
            return None;
        }
        Some(Self { context: Some(context), bytes: Arc::clone(bytes) })
    }

    /// Succeeds once all bytes are durable.
    pub fn finish(mut self) -> io::Result<()> {
        match self.wait()? {
            errno @ ..0 => Err(io::Error::from_raw_os_error(-errno as i32)),
            len if len as usize == self.bytes.len() => Ok(()),
            _ => Err(io::ErrorKind::WriteZero.into()),
        }
    }

    fn wait(&mut self) -> io::Result<i64> {
        let Some(context) = self.context.take() else { return Ok(0) };
        let (mut event, one, no_limit) = ([0_i64; 4], c_long::from(1), std::ptr::null::<libc::timespec>());
        loop {
            // SAFETY: `event` has the size and alignment of one `struct io_event`.
            match unsafe { syscall(libc::SYS_io_getevents, context, one, one, event.as_mut_ptr(), no_limit) }
            {
                1 => break,
                0 => continue,
                _ => {}
            }
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                // SAFETY: nobody else has the context. The call returns when the write has ended.
                unsafe { syscall(libc::SYS_io_destroy, context) };
                return Err(error);
            }
        }
        IDLE.lock().push(context);
        Ok(event[2])
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        let _ = self.wait();
    }
}
