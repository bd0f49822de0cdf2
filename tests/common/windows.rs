//! What the tests ask of Windows. See `unix.rs`.

pub use std::net::TcpStream as LocalStream;
use std::os::windows::io::{AsRawHandle, FromRawHandle, HandleOrNull, OwnedHandle};
use std::ptr::{null, null_mut};

pub use anyevent::host::Readiness as HostsPoller;
use windows_sys::Win32::Foundation::{FARPROC, GetHandleInformation, LocalFree};
use windows_sys::Win32::System::Console::{
    CTRL_BREAK_EVENT, CTRL_C_EVENT, GenerateConsoleCtrlEvent, SetConsoleCtrlHandler,
};
use windows_sys::Win32::System::Diagnostics::ToolHelp as snapshot;
use windows_sys::Win32::System::LibraryLoader::{GetModuleHandleA, GetProcAddress};
use windows_sys::Win32::System::Threading::{
    CreateThread, GetCurrentThreadId, GetThreadDescription, LPTHREAD_START_ROUTINE, OpenThread,
    THREAD_QUERY_LIMITED_INFORMATION, WaitForSingleObject,
};

pub const SIGINT: i32 = 2;
pub const SIGBREAK: i32 = 21;

pub const NO_FILE: &str = "(os error 3)";
pub const PORT_TAKEN: &str = "(os error 10048)";

pub const SYSTEMS_OWN: usize = 20;

/// Its buffers are about as small as a Unix socket's, and do not grow.
pub fn stream_pair() -> (LocalStream, LocalStream) {
    let pair = super::tcp_pair();
    for stream in [&pair.0, &pair.1] {
        let options = socket2::SockRef::from(stream);
        options.set_tcp_nodelay(true).unwrap();
        options.set_send_buffer_size(32 << 10).and(options.set_recv_buffer_size(64 << 10)).unwrap();
    }
    pair
}

/// Sends a console event to this process, which must have a console of its own. It comes later.
pub fn raise(signal: i32) {
    assert!(super::is_alone());
    // SAFETY: the calls take only numbers. The first undoes an inherited wish to ignore Ctrl-C.
    let send =
        |event| unsafe { (SetConsoleCtrlHandler(None, 0), GenerateConsoleCtrlEvent(event, 0)).1 };
    if send(if signal == SIGINT { CTRL_C_EVENT } else { CTRL_BREAK_EVENT }) == 0 {
        // Wine's console sends no Ctrl-Break, so this starts the thread that it would have started.
        assert_eq!(signal, SIGBREAK, "{}", std::io::Error::last_os_error());
        // SAFETY: that function of the system's is a thread's start, whose argument is the event.
        unsafe {
            let start = GetProcAddress(
                GetModuleHandleA(c"kernelbase".as_ptr().cast()),
                c"CtrlRoutine".as_ptr().cast(),
            );
            let start =
                std::mem::transmute::<FARPROC, LPTHREAD_START_ROUTINE>(Some(start.unwrap()));
            let thread = CreateThread(null(), 0, start, CTRL_BREAK_EVENT as _, 0, null_mut());
            drop(OwnedHandle::from_raw_handle(thread));
        }
    }
}

fn process(pid: u32) -> Option<snapshot::PROCESSENTRY32W> {
    let mut entry = snapshot::PROCESSENTRY32W::default();
    entry.dwSize = size_of_val(&entry) as u32;
    // SAFETY: the handle is new, and `entry` is a place for a process's facts that states its size.
    unsafe {
        let all = snapshot::CreateToolhelp32Snapshot(snapshot::TH32CS_SNAPPROCESS, 0);
        let all = OwnedHandle::from_raw_handle(all);
        assert_ne!(snapshot::Process32FirstW(all.as_raw_handle(), &mut entry), 0);
        while entry.th32ProcessID != pid {
            (snapshot::Process32NextW(all.as_raw_handle(), &mut entry) != 0).then_some(())?;
        }
    }
    Some(entry)
}

/// The handles among the first few thousand.
pub fn descriptors() -> usize {
    // SAFETY: the call only looks a number up.
    let is_open = |number: &usize| unsafe { GetHandleInformation(*number as _, &mut 0) } != 0;
    (4..20_000).step_by(4).filter(is_open).count()
}

pub fn thread_id() -> u32 {
    // SAFETY: the call takes nothing.
    unsafe { GetCurrentThreadId() }
}

/// The crate's alone, because the system's own come and go.
pub fn threads() -> usize {
    let (mut entry, mut count) = (snapshot::THREADENTRY32::default(), 0);
    entry.dwSize = size_of_val(&entry) as u32;
    // SAFETY: the handle is new, and `entry` is a place for a thread's facts that states its size.
    unsafe {
        let all = snapshot::CreateToolhelp32Snapshot(snapshot::TH32CS_SNAPTHREAD, 0);
        let all = OwnedHandle::from_raw_handle(all);
        let mut has_more = snapshot::Thread32First(all.as_raw_handle(), &mut entry);
        while has_more != 0 {
            let is_ours = entry.th32OwnerProcessID == std::process::id();
            count += usize::from(is_ours && is_the_crates(entry.th32ThreadID));
            has_more = snapshot::Thread32Next(all.as_raw_handle(), &mut entry);
        }
    }
    count
}

fn is_the_crates(id: u32) -> bool {
    let mut name = null_mut();
    // SAFETY: the handle is new. A name that is given ends in a NUL, and is ours to free.
    unsafe {
        let thread =
            HandleOrNull::from_raw_handle(OpenThread(THREAD_QUERY_LIMITED_INFORMATION, 0, id));
        let Ok(thread) = OwnedHandle::try_from(thread) else { return false };
        GetThreadDescription(thread.as_raw_handle(), &mut name) >= 0
            && (
                (0..).zip("anyevent".encode_utf16()).all(|(at, unit)| *name.add(at) == unit),
                LocalFree(name.cast()),
            )
                .0
    }
}

/// Whether the process is our child, and still runs.
pub fn is_unreaped(pid: u32) -> bool {
    process(pid).is_some_and(|it| it.th32ParentProcessID == std::process::id() && it.cntThreads > 0)
}

/// There is no limit to raise.
pub fn allow_descriptors(_: u64) {}

pub fn sleep_on(inner: &anyevent::Loop, timeout: std::time::Duration) {
    let handle = std::os::windows::io::AsHandle::as_handle(inner).as_raw_handle();
    // SAFETY: the handle is open.
    assert_ne!(unsafe { WaitForSingleObject(handle, timeout.as_millis() as u32 + 1) }, u32::MAX);
}

pub fn processor_time() -> std::time::Duration {
    use windows_sys::Win32::System::Threading::{GetCurrentProcess, GetProcessTimes};
    let [mut began, mut ended, mut kernel, mut user] = Default::default();
    // SAFETY: the handle is always valid, and the rest are places for the results.
    let is_known = unsafe {
        GetProcessTimes(GetCurrentProcess(), &mut began, &mut ended, &mut kernel, &mut user)
    };
    assert_ne!(is_known, 0);
    let ticks = u64::from(kernel.dwLowDateTime) + u64::from(user.dwLowDateTime);
    std::time::Duration::from_nanos(100 * ticks)
}

/// The result blocks until every handler has seen the next console event. They run on a thread of their
/// own, which may start long after another process on the console has had the same event.
pub fn follow_console_handlers() -> impl FnOnce() {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    use windows_sys::Win32::System::Threading::{INFINITE, THREAD_SYNCHRONIZE};
    static THREAD: AtomicU32 = AtomicU32::new(0);
    extern "system" fn note_thread(_: u32) -> i32 {
        THREAD.store(thread_id(), SeqCst);
        0
    }
    // SAFETY: the handler is never unloaded.
    assert_ne!(unsafe { SetConsoleCtrlHandler(Some(note_thread), 1) }, 0);
    || {
        super::eventually(|| THREAD.load(SeqCst) != 0);
        // SAFETY: the handle is new. There is none if the thread has ended, and the wait then fails at once.
        unsafe {
            let thread = OpenThread(THREAD_SYNCHRONIZE, 0, THREAD.load(SeqCst));
            WaitForSingleObject(thread, INFINITE);
            drop(HandleOrNull::from_raw_handle(thread));
        }
    }
}
