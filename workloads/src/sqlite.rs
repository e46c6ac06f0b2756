//! The system's unmodified SQLite, loaded at run time so that building needs only the toolchain.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fmt, ptr};

use libloading::Library;

use crate::Result;

const LIBRARY: &str = "libsqlite3.so.0";
const OK: c_int = 0;
const BUSY: c_int = 5;
const READ_WRITE_CREATE: c_int = 6;

type Handle = *mut c_void;
type Texts = *const *const c_char;
type OnRow = unsafe extern "C" fn(*mut c_void, c_int, Texts, Texts) -> c_int;
type Open = unsafe extern "C" fn(*const c_char, *mut Handle, c_int, *const c_char) -> c_int;
type Exec = unsafe extern "C" fn(Handle, *const c_char, OnRow, *mut c_void, *mut c_void) -> c_int;
type Ask<Answer> = unsafe extern "C" fn(Handle) -> Answer;

/// Every value is text, and NULL is empty.
pub type Rows = Vec<Vec<String>>;

pub struct Connection {
    handle: Handle,
    exec: Exec,
    errmsg: Ask<*const c_char>,
    extended_errcode: Ask<c_int>,
    get_autocommit: Ask<c_int>,
    close: Ask<c_int>,
    _library: Library,
}

#[derive(Debug)]
pub struct Error {
    code: c_int,
    message: String,
}

impl Connection {
    pub fn open(path: &Path) -> Result<Connection> {
        Connection::open_through(c"unix", path)
    }

    pub fn open_without_locks(path: &Path) -> Result<Connection> {
        Connection::open_through(c"unix-none", path)
    }

    fn open_through(vfs: &CStr, path: &Path) -> Result<Connection> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: SQLite has no initialisers with preconditions. The types are those of sqlite3.h,
        // and the functions are kept no longer than their library.
        let (mut connection, open) = unsafe {
            let library =
                Library::new(LIBRARY).map_err(|error| format!("cannot load {LIBRARY}: {error}"))?;
            let open: Open = *library.get("sqlite3_open_v2")?;
            let connection = Connection {
                handle: ptr::null_mut(),
                exec: *library.get("sqlite3_exec")?,
                errmsg: *library.get("sqlite3_errmsg")?,
                extended_errcode: *library.get("sqlite3_extended_errcode")?,
                get_autocommit: *library.get("sqlite3_get_autocommit")?,
                close: *library.get("sqlite3_close")?,
                _library: library,
            };
            (connection, open)
        };
        // SAFETY: two C strings, and a place for the handle.
        let code =
            unsafe { open(path.as_ptr(), &mut connection.handle, READ_WRITE_CREATE, vfs.as_ptr()) };
        connection.check(code).map(|()| connection)
    }

    /// Runs any number of statements, and returns all their rows.
    pub fn run(&self, sql: &str) -> Result<Rows> {
        let (sql, mut rows) = (CString::new(sql)?, Rows::new());
        let context = (&raw mut rows).cast();
        // SAFETY: the handle is open, and `rows` outlives the call, as `collect` needs.
        let code =
            unsafe { (self.exec)(self.handle, sql.as_ptr(), collect, context, ptr::null_mut()) };
        self.check(code).map(|()| rows)
    }

    pub fn check_integrity(&self) -> Result<()> {
        match &self.run("PRAGMA integrity_check")?.concat()[..] {
            [verdict] if verdict == "ok" => Ok(()),
            faults => Err(format!("integrity_check failed: {faults:?}").into()),
        }
    }

    pub fn is_in_transaction(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { (self.get_autocommit)(self.handle) == 0 }
    }

    fn check(&self, code: c_int) -> Result<()> {
        if code == OK {
            return Ok(());
        }
        // SAFETY: both accept the handle of a failed open. The message is copied at once.
        let (code, message) =
            unsafe { ((self.extended_errcode)(self.handle), text((self.errmsg)(self.handle))) };
        Err(Error { code, message }.into())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the handle is open or null, and is not used again.
        unsafe { (self.close)(self.handle) };
    }
}

/// `rows` must point to [`Rows`], and `values` to `count` strings.
unsafe extern "C" fn collect(rows: *mut c_void, count: c_int, values: Texts, _: Texts) -> c_int {
    // SAFETY: `run` and SQLite pass just that.
    unsafe {
        let row = (0..count as usize).map(|column| text(*values.add(column))).collect();
        (*rows.cast::<Rows>()).push(row);
    }
    OK
}

/// `string` must be null or a C string.
unsafe fn text(string: *const c_char) -> String {
    if string.is_null() {
        return String::new();
    }
    // SAFETY: as the caller promises.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into()
}

impl Error {
    /// Whether another connection's lock was in the way.
    pub fn is_busy(&self) -> bool {
        self.code & 0xff == BUSY
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SQLite: {} (code {})", self.message, self.code)
    }
}

impl std::error::Error for Error {}
