//! An open connection. Every call that waits asks its [`Check`] meanwhile.

use std::ffi::{CStr, CString, c_char, c_int};
use std::os::fd::BorrowedFd;
use std::ptr::{NonNull, null, null_mut};
use std::time::Duration;

use pq_sys::{ConnStatusType, PGTransactionStatusType, PGconn};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::reply::{Reply, Status};
use super::settings::pair;
use super::strings::{broken, c_string, read_text};
use crate::fault::{Check, Fault, Result};

/// How often a wait asks its check.
pub const TICK: Duration = Duration::from_millis(25);

pub struct Connection(pub(super) NonNull<PGconn>);

// SAFETY: libpq allows any one thread at a time to use a connection.
unsafe impl Send for Connection {}

/// Sleeps until one of the sockets can be read, or for `most`.
pub fn wait_for_any<'a>(sockets: impl IntoIterator<Item = BorrowedFd<'a>>, most: Duration) {
    let mut sockets: Vec<_> =
        sockets.into_iter().map(|socket| PollFd::from_borrowed_fd(socket, PollFlags::IN)).collect();
    _ = poll(&mut sockets, Timespec::try_from(most).ok().as_ref());
}

impl Connection {
    fn raw(&self) -> *mut PGconn {
        self.0.as_ptr()
    }

    pub(super) fn message(&self) -> Option<String> {
        // SAFETY: the connection is live, and owns the string.
        unsafe { read_text(pq_sys::PQerrorMessage(self.raw())) }
    }

    fn expect(&self, has_succeeded: bool) -> Result<()> {
        if has_succeeded { Ok(()) } else { Err(broken(self.message())) }
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: the connection is live.
        unsafe { pq_sys::PQstatus(self.raw()) == ConnStatusType::CONNECTION_OK }
    }

    /// Whether it is open, with no statement and no transaction under way.
    pub fn is_idle(&self) -> bool {
        // SAFETY: the connection is live.
        unsafe { pq_sys::PQtransactionStatus(self.raw()) == PGTransactionStatusType::PQTRANS_IDLE }
    }

    /// Whether an idle connection is still there, as far as can be told without asking the server.
    pub fn is_alive(&mut self) -> bool {
        // The first read may bring only the server's last words, and the second the end of the stream.
        self.read().and_then(|()| self.read()).is_ok() && self.is_idle()
    }

    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the socket stays open until the connection is next used, which the borrow prevents.
        unsafe { Some(pq_sys::PQsocket(self.raw())).filter(|&socket| socket >= 0).map(|fd| BorrowedFd::borrow_raw(fd)) }
    }

    /// The process id that the server gave at start-up. A pooler makes one up.
    pub fn announced_pid(&self) -> i32 {
        // SAFETY: the connection is live.
        unsafe { pq_sys::PQbackendPID(self.raw()) }
    }

    /// The host and port that it reached, as a connection string.
    pub fn address(&self) -> String {
        // SAFETY: the connection is live, and owns the strings.
        let [host, port] = unsafe { [read_text(pq_sys::PQhost(self.raw())), read_text(pq_sys::PQport(self.raw()))] };
        format!("{} {}", pair("host", &host.unwrap_or_default()), pair("port", &port.unwrap_or_default()))
    }

    /// A setting that the server reports of its own accord.
    pub fn setting(&self, name: &CStr) -> String {
        // SAFETY: the connection is live, and owns the string.
        unsafe { read_text(pq_sys::PQparameterStatus(self.raw(), name.as_ptr())) }.unwrap_or_default()
    }

    /// The text as a string constant in SQL.
    pub fn literal(&self, text: &[u8]) -> Result<Vec<u8>> {
        // SAFETY: libpq reads this many bytes, and returns null or a C string that is freed here.
        unsafe {
            let quoted = pq_sys::PQescapeLiteral(self.raw(), text.as_ptr().cast(), text.len());
            if quoted.is_null() {
                return Err(Fault::lasting(broken(self.message()).text));
            }
            let bytes = CStr::from_ptr(quoted).to_bytes().to_vec();
            pq_sys::PQfreemem(quoted.cast());
            Ok(bytes)
        }
    }

    fn read(&mut self) -> Result<()> {
        // SAFETY: the connection is live.
        self.expect(unsafe { pq_sys::PQconsumeInput(self.raw()) } == 1)
    }

    fn wait(&mut self, flags: PollFlags, check: Check) -> Result<()> {
        check()?;
        let socket = self.socket().ok_or_else(|| broken(self.message()))?;
        _ = poll(&mut [PollFd::from_borrowed_fd(socket, flags)], Timespec::try_from(TICK).ok().as_ref());
        self.read()
    }

    fn flush(&mut self, check: Check) -> Result<()> {
        loop {
            // SAFETY: the connection is live.
            match unsafe { pq_sys::PQflush(self.raw()) } {
                1 => self.wait(PollFlags::IN | PollFlags::OUT, check)?,
                status => return self.expect(status == 0),
            }
        }
    }

    /// Starts one statement with these parameters, or with none any number of statements. Their rows
    /// come one at a time if `is_streamed`.
    pub fn send(&mut self, sql: &[u8], parameters: &[Option<&[u8]>], is_streamed: bool, check: Check) -> Result<()> {
        let sql = c_string(sql)?;
        let texts: Vec<Option<CString>> =
            parameters.iter().map(|value| value.map(c_string).transpose()).collect::<Result<_>>()?;
        let values: Vec<*const c_char> =
            texts.iter().map(|text| text.as_deref().map_or(null(), CStr::as_ptr)).collect();
        // SAFETY: the strings outlive the calls, which copy them, and `values` has the given length.
        let status = unsafe {
            let status = match values.len() as c_int {
                0 => pq_sys::PQsendQuery(self.raw(), sql.as_ptr()),
                count => pq_sys::PQsendQueryParams(
                    self.raw(),
                    sql.as_ptr(),
                    count,
                    null(),
                    values.as_ptr(),
                    null(),
                    null(),
                    0,
                ),
            };
            if is_streamed {
                pq_sys::PQsetSingleRowMode(self.raw());
            }
            status
        };
        self.expect(status == 1)?;
        self.flush(check)
    }

    /// The next reply; `None` once all that was sent has ended.
    pub fn next(&mut self, check: Check) -> Result<Option<Reply>> {
        // SAFETY: the connection is live.
        while unsafe { pq_sys::PQisBusy(self.raw()) } == 1 {
            // A server that closes the connection may first have said why.
            if let Err(fault) = self.wait(PollFlags::IN, check) {
                return if self.is_open() { Err(fault) } else { self.take_reply().ok_or(fault).map(Some) };
            }
        }
        Ok(self.take_reply())
    }

    fn take_reply(&mut self) -> Option<Reply> {
        // SAFETY: the connection is live, and is closed or not busy, so this does not block.
        NonNull::new(unsafe { pq_sys::PQgetResult(self.raw()) }).map(Reply)
    }

    /// The last reply to what was sent, or the first error. It stops early at a COPY.
    pub fn finish(&mut self, check: Check) -> Result<Reply> {
        let mut outcome = Err(Fault::passing("the server did not answer"));
        while let Some(reply) = self.next(check)? {
            match reply.status() {
                Ok(Status::CopyIn | Status::CopyOut) => return Ok(reply),
                Ok(_) => outcome = Ok(reply),
                Err(fault) => {
                    while self.is_open() && self.next(check).is_ok_and(|reply| reply.is_some()) {}
                    return Err(fault);
                }
            }
        }
        outcome
    }

    pub fn ask(&mut self, sql: &str, parameters: &[Option<&[u8]>], check: Check) -> Result<Reply> {
        self.send(sql.as_bytes(), parameters, false, check)?;
        self.finish(check)
    }

    /// The types that the server gives a statement's parameters. It does not run.
    pub fn parameter_types(&mut self, sql: &[u8], check: Check) -> Result<Vec<u32>> {
        let (unnamed, sql) = (c"".as_ptr(), c_string(sql)?);
        // SAFETY: the strings outlive the call, which copies them.
        self.expect(unsafe { pq_sys::PQsendPrepare(self.raw(), unnamed, sql.as_ptr(), 0, null()) } == 1)?;
        self.flush(check)?;
        self.finish(check)?;
        // SAFETY: as above.
        self.expect(unsafe { pq_sys::PQsendDescribePrepared(self.raw(), unnamed) } == 1)?;
        self.flush(check)?;
        Ok(self.finish(check)?.parameter_types())
    }

    /// Sends data for a COPY FROM STDIN, and waits until the socket has taken it.
    pub fn put_copy_data(&mut self, data: &[u8], check: Check) -> Result<()> {
        let length = c_int::try_from(data.len()).map_err(|_| Fault::lasting("a row is too large to send"))?;
        // SAFETY: libpq copies this many bytes.
        self.expect(unsafe { pq_sys::PQputCopyData(self.raw(), data.as_ptr().cast(), length) } == 1)?;
        self.flush(check)
    }

    /// Ends a COPY FROM STDIN, or with a reason makes it fail.
    pub fn put_copy_end(&mut self, reason: Option<&CStr>, check: Check) -> Result<()> {
        // SAFETY: the reason is null or a C string.
        self.expect(unsafe { pq_sys::PQputCopyEnd(self.raw(), reason.map_or(null(), CStr::as_ptr)) } == 1)?;
        self.flush(check)
    }

    /// Reads a COPY TO STDOUT to its end.
    pub fn discard_copy_data(&mut self, check: Check) -> Result<()> {
        loop {
            let mut row = null_mut();
            // SAFETY: this does not block, and a row that it gives is freed here.
            match unsafe { pq_sys::PQgetCopyData(self.raw(), &mut row, 1) } {
                0 => self.wait(PollFlags::IN, check)?,
                // SAFETY: as above.
                1.. => unsafe { pq_sys::PQfreemem(row.cast()) },
                status => return self.expect(status == -1),
            }
        }
    }

    /// The payloads of the notifications that have come.
    pub fn notifications(&mut self) -> Result<Vec<String>> {
        self.read()?;
        let mut payloads = Vec::new();
        // SAFETY: each notification is owned, has a C string as its payload, and is freed here.
        unsafe {
            while let Some(notification) = NonNull::new(pq_sys::PQnotifies(self.raw())) {
                payloads.extend(read_text(notification.as_ref().extra));
                pq_sys::PQfreemem(notification.as_ptr().cast());
            }
        }
        Ok(payloads)
    }

    /// Asks the server to cancel the running statement. That can block, so it is done on another thread.
    pub fn cancel(&self) {
        struct Request(*mut pq_sys::PGcancel);
        // SAFETY: a request is made to be used by another thread, and does not depend on its connection.
        unsafe impl Send for Request {}
        // SAFETY: the connection is live.
        let request = Request(unsafe { pq_sys::PQgetCancel(self.raw()) });
        std::thread::spawn(move || {
            let (request, mut error) = (request, [0; 256]);
            // SAFETY: both calls accept null, and the buffer has the given size.
            unsafe {
                pq_sys::PQcancel(request.0, error.as_mut_ptr(), error.len() as c_int);
                pq_sys::PQfreeCancel(request.0);
            }
        });
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // A server that is busy, or has data still to read, would not notice the close.
        // SAFETY: the connection is live.
        if unsafe { pq_sys::PQtransactionStatus(self.raw()) } == PGTransactionStatusType::PQTRANS_ACTIVE {
            self.cancel();
        }
        // SAFETY: the connection is owned, and is not used again.
        unsafe { pq_sys::PQfinish(self.raw()) };
    }
}
