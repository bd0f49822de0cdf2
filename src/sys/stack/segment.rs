//! Makes one call on a stack of its own.

use std::arch::naked_asm;

/// The bytes at the bottom that fault when touched. It is a whole number of pages on every system.
const GUARD: usize = 64 << 10;

type Action<'a> = &'a mut dyn FnMut();

/// Calls `action` on a new stack of `size` bytes, with that stack's lowest address. Returns false if
/// there is no memory for one. If `action` panics, the process ends.
pub(super) fn run_on_new(size: usize, action: &mut dyn FnMut(usize)) -> bool {
    extern "C" fn enter(action: &mut Action<'_>) {
        action();
    }
    let Some(memory) = Memory::new(size) else { return false };
    let mut action: Action<'_> = &mut || action(memory.bottom.addr());
    #[cfg(windows)]
    let _limits = memory.announce();
    // SAFETY: the top is aligned to a page, and the memory below it is unused and outlasts the call.
    unsafe { call_on(&mut action, enter, memory.bottom.add(memory.size)) };
    true
}

/// Calls `function(data)` with the stack pointer at `top`. The frame pointer keeps the old one, which
/// also leads a backtrace across.
///
/// # Safety
///
/// `top` is aligned to 16 bytes, and the memory below it is free for the call to use.
#[unsafe(naked)]
unsafe extern "C" fn call_on(
    data: &mut Action<'_>,
    function: extern "C" fn(&mut Action<'_>),
    top: *mut u8,
) {
    #[cfg(all(unix, target_arch = "x86_64"))]
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(all(unix, target_arch = "aarch64"))]
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, sp",
        ".cfi_def_cfa x29, 16",
        ".cfi_offset x30, -8",
        ".cfi_offset x29, -16",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        "ret",
        ".cfi_endproc",
    );
    // The callee owns the 32 bytes above its return address. A backtrace ends here.
    #[cfg(windows)]
    naked_asm!("push rbp", "mov rbp, rsp", "lea rsp, [r8 - 32]", "call rdx", "leave", "ret");
}

struct Memory {
    bottom: *mut u8,
    size: usize,
}

#[cfg(unix)]
impl Memory {
    fn new(size: usize) -> Option<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        #[cfg(target_os = "openbsd")]
        let flags = flags | libc::MAP_STACK;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the mapping is new, and the guard lies inside it.
        unsafe {
            let bottom = libc::mmap(std::ptr::null_mut(), size, access, flags, -1, 0);
            let memory =
                (bottom != libc::MAP_FAILED).then(|| Self { bottom: bottom.cast(), size })?;
            (libc::mprotect(bottom, GUARD, libc::PROT_NONE) == 0).then_some(memory)
        }
    }
}

#[cfg(unix)]
impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: it is our mapping, and the call on it has returned.
        unsafe { libc::munmap(self.bottom.cast(), self.size) };
    }
}

#[cfg(windows)]
mod windows {
    use std::arch::asm;

    use windows_sys::Win32::System::Memory as api;

    use super::{GUARD, Memory};

    impl Memory {
        pub(super) fn new(size: usize) -> Option<Self> {
            // SAFETY: the reservation is new, and all of it but the guard is then committed.
            unsafe {
                let bottom =
                    api::VirtualAlloc(std::ptr::null(), size, api::MEM_RESERVE, api::PAGE_NOACCESS);
                let memory = (!bottom.is_null()).then(|| Self { bottom: bottom.cast(), size })?;
                let usable = bottom.byte_add(GUARD);
                let usable =
                    api::VirtualAlloc(usable, size - GUARD, api::MEM_COMMIT, api::PAGE_READWRITE);
                (!usable.is_null()).then_some(memory)
            }
        }

        /// Tells the system that this is the thread's stack, until the result is dropped. It unwinds only
        /// frames that lie between the limits in the thread's environment block.
        pub(super) fn announce(&self) -> impl Sized + use<> {
            let bottom = self.bottom.addr();
            let old = swap_limits([usize::MAX, bottom + self.size, bottom + GUARD, bottom]);
            scopeguard::guard(old, |old| _ = swap_limits(old))
        }
    }

    /// They are `ExceptionList`, `StackBase`, `StackLimit` and `DeallocationStack`. Only Wine uses the
    /// first: it would take a handler on a stack that lies lower for the innermost one.
    fn swap_limits([mut list, mut base, mut limit, mut reserved]: [usize; 4]) -> [usize; 4] {
        // SAFETY: the block is this thread's, and the caller switches to the stack that they describe.
        unsafe {
            asm!(
                "xchg gs:[0], {}", "xchg gs:[0x08], {}", "xchg gs:[0x10], {}", "xchg gs:[0x1478], {}",
                inout(reg) list, inout(reg) base, inout(reg) limit, inout(reg) reserved,
            );
        }
        [list, base, limit, reserved]
    }

    impl Drop for Memory {
        fn drop(&mut self) {
            // SAFETY: it is our reservation, and the call on it has returned.
            unsafe { api::VirtualFree(self.bottom.cast(), 0, api::MEM_RELEASE) };
        }
    }
}
