//! Which database has which worker, in shared memory.
//!
//! A preloaded library reserves the space. Otherwise the table goes into the shared memory that
//! PostgreSQL keeps spare, unless its lock table has grown into all of that. A restart clears it.

use std::ffi::CStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicPtr, AtomicU32, Ordering::SeqCst};

use pgrx::{PgSqlErrorCode, pg_guard, pg_sys};

use crate::pg::datum::now;
use crate::pg::isolation::attempt_if;
use crate::problem::{Micros, SECOND};

pub const MOST_DATABASES: usize = 256;
/// A worker that was launched, or is due for a restart, is expected for this long.
const STARTUP_TIME: Micros = 3 * SECOND;
const ADDIN_SHMEM_INIT_LOCK: usize = 21;

/// All zeros is a free slot.
#[repr(C)]
pub struct Slot {
    database: AtomicU32,
    pid: AtomicI32,
    /// How often the worker has been woken, and has died while connecting.
    wakes: AtomicU32,
    pub failed_connects: AtomicU32,
    /// When the worker last ran, or was launched.
    seen_at: AtomicI64,
    latch: AtomicPtr<pg_sys::Latch>,
}

fn locked<T>(task: impl FnOnce() -> T) -> T {
    // SAFETY: this lock exists in every supported version, and an error's clean-up releases it.
    unsafe {
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(ADDIN_SHMEM_INIT_LOCK)).lock;
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let result = task();
        pg_sys::LWLockRelease(lock);
        result
    }
}

type Table = [Slot; MOST_DATABASES];

static TABLE: OnceLock<&'static Table> = OnceLock::new();

/// The piece of shared memory with this name. Raises an error if there is no room.
///
/// # Safety
/// A `T` must be safe to share between processes once it is all zeros and `set_up` has run on it.
pub unsafe fn shared<T>(name: &CStr, set_up: impl FnOnce(&T)) -> &'static T {
    locked(|| {
        let mut existed = false;
        // SAFETY: the memory has this size, is set up once under the lock, and stays mapped for the
        // life of any process but the postmaster.
        unsafe {
            let memory = pg_sys::ShmemInitStruct(name.as_ptr(), size_of::<T>(), &mut existed).cast::<T>();
            if !existed {
                memory.write_bytes(0, 1);
                set_up(&*memory);
            }
            &*memory
        }
    })
}

fn find_or_allocate() -> &'static Table {
    // SAFETY: the table holds only atomics.
    unsafe { shared(c"wisedb workers 1", |_| {}) }
}

fn slots() -> &'static Table {
    TABLE.get_or_init(find_or_allocate)
}

/// Whether the table exists, or could be made. A session asks this first, inside a transaction.
pub fn is_available() -> bool {
    TABLE.get().is_some() || attempt_if(|code| code == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, slots).is_ok()
}

/// To be called while the library is being preloaded.
pub fn reserve() {
    static EARLIER_STARTUP: OnceLock<pg_sys::shmem_startup_hook_type> = OnceLock::new();

    #[pg_guard]
    extern "C-unwind" fn startup() {
        call_earlier(EARLIER_STARTUP.get().copied().flatten());
        // Not cached: the postmaster makes new shared memory after a crash.
        find_or_allocate();
    }

    // SAFETY: the postmaster is alone, and each earlier hook is kept and called.
    unsafe {
        EARLIER_STARTUP.get_or_init(|| pg_sys::shmem_startup_hook);
        pg_sys::shmem_startup_hook = Some(startup);
        #[cfg(feature = "pg14")]
        pg_sys::RequestAddinShmemSpace(size_of::<Table>());
        #[cfg(not(feature = "pg14"))]
        {
            static EARLIER_REQUEST: OnceLock<pg_sys::shmem_request_hook_type> = OnceLock::new();

            #[pg_guard]
            extern "C-unwind" fn request() {
                call_earlier(EARLIER_REQUEST.get().copied().flatten());
                // SAFETY: this hook is where space may be requested.
                unsafe { pg_sys::RequestAddinShmemSpace(size_of::<Table>()) };
            }

            EARLIER_REQUEST.get_or_init(|| pg_sys::shmem_request_hook);
            pg_sys::shmem_request_hook = Some(request);
        }
    }
}

fn call_earlier(hook: Option<unsafe extern "C-unwind" fn()>) {
    if let Some(hook) = hook {
        // SAFETY: another library's hook, called when PostgreSQL would have called it.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| hook()) };
    }
}

pub fn find(database: u32) -> Option<&'static Slot> {
    slots().iter().find(|slot| slot.database.load(SeqCst) == database)
}

/// The process id of a database's worker, and when it last ran. For a session, inside a transaction.
pub fn worker_of(database: u32) -> Option<(i32, Micros)> {
    if is_available() { find(database)?.worker() } else { None }
}

/// Runs `task` under the lock on the database's slot, taking a free one if it has none.
fn with_slot<T>(database: u32, task: impl FnOnce(&'static Slot) -> T) -> Option<T> {
    let slots = slots();
    locked(|| {
        let slot = find(database).or_else(|| slots.iter().find(|slot| slot.database.load(SeqCst) == 0))?;
        slot.database.store(database, SeqCst);
        Some(task(slot))
    })
}

/// Calls `launch` unless a worker is running or on its way. False if there is none, nor will be.
pub fn ensure(database: u32, launch: impl FnOnce() -> bool) -> bool {
    let launch_if_needed = |slot: &Slot| {
        if slot.is_expected() {
            return true;
        }
        let is_launched = launch();
        slot.failed_connects.store(0, SeqCst);
        if is_launched {
            slot.mark_seen()
        } else {
            slot.free()
        }
        is_launched
    };
    find(database).is_some_and(Slot::is_expected) || with_slot(database, launch_if_needed) == Some(true)
}

/// Makes this process the database's worker, unless it has one.
pub fn claim(database: u32, latch: *mut pg_sys::Latch) -> Option<&'static Slot> {
    let take = |slot: &'static Slot| {
        slot.pid.compare_exchange(0, std::process::id() as i32, SeqCst, SeqCst).ok()?;
        slot.latch.store(latch, SeqCst);
        slot.mark_seen();
        Some(slot)
    };
    with_slot(database, take).flatten()
}

impl Slot {
    fn is_expected(&self) -> bool {
        self.pid.load(SeqCst) != 0 || now() - self.seen_at.load(SeqCst) < STARTUP_TIME
    }

    pub fn worker(&self) -> Option<(i32, Micros)> {
        Some((self.pid.load(SeqCst), self.seen_at.load(SeqCst))).filter(|&(pid, _)| pid != 0)
    }

    pub fn mark_seen(&self) {
        self.seen_at.store(now(), SeqCst);
    }

    pub fn wakes(&self) -> u32 {
        self.wakes.load(SeqCst)
    }

    pub fn wake(&self) {
        self.wakes.fetch_add(1, SeqCst);
        let latch = self.latch.load(SeqCst);
        if !latch.is_null() {
            // SAFETY: a process's latch lives in shared memory, and setting a stale one is harmless.
            unsafe { pg_sys::SetLatch(latch) };
        }
    }

    /// Called as the worker exits, if it still holds the slot.
    pub fn vacate(&self) {
        if self.pid.load(SeqCst) == std::process::id() as i32 {
            self.mark_seen();
            self.pid.store(0, SeqCst);
        }
    }

    /// Frees the slot for good, unless the worker was woken since `wakes` was read.
    pub fn retire(&self, wakes: u32) -> bool {
        locked(|| {
            let database = self.database.swap(0, SeqCst);
            if self.wakes() == wakes {
                self.free()
            } else {
                self.database.store(database, SeqCst)
            }
            self.database.load(SeqCst) == 0
        })
    }

    fn free(&self) {
        self.pid.store(0, SeqCst);
        self.seen_at.store(0, SeqCst);
        self.failed_connects.store(0, SeqCst);
        self.database.store(0, SeqCst);
    }
}
