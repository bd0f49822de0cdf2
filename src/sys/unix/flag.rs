//! A flag that one thread sleeps on, and that takes no descriptor.

#[cfg(all(target_os = "linux", not(anyevent_portable)))]
mod imp {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    use std::time::Duration;

    use rustix::thread::futex::{self, Flags, Timespec};

    #[derive(Debug, Default)]
    pub(crate) struct Flag(AtomicU32);

    impl Flag {
        /// Whether a signal handler may raise it.
        pub(crate) const IS_SIGNAL_SAFE: bool = true;

        pub(crate) fn raise(&self) {
            if self.0.swap(1, SeqCst) == 0 {
                // It fails only for a bad address.
                let _ = futex::wake(&self.0, Flags::PRIVATE, 1);
            }
        }

        /// Sleeps until it is raised, and lowers it. Returns false after the timeout, or for no reason.
        pub(crate) fn take(&self, timeout: Duration) -> bool {
            if !timeout.is_zero() {
                let timeout = Timespec::try_from(timeout).ok();
                let _ = futex::wait(&self.0, Flags::PRIVATE, 0, timeout.as_ref());
            }
            self.0.load(SeqCst) == 1 && self.0.swap(0, SeqCst) == 1
        }
    }
}

#[cfg(not(all(target_os = "linux", not(anyevent_portable))))]
mod imp {
    use std::sync::{Condvar, Mutex, PoisonError};
    use std::time::Duration;

    use crate::sync::lock_static;
    use crate::sys::fork::Process;

    #[derive(Debug, Default)]
    pub(crate) struct Flag(Mutex<bool>, Condvar, Process);

    impl Flag {
        pub(crate) const IS_SIGNAL_SAFE: bool = false;

        pub(crate) fn raise(&self) {
            // A fork may have orphaned the lock. The child opens a poller before it sleeps.
            if !self.2.has_forked() {
                *lock_static(&self.0) = true;
                self.1.notify_one();
            }
        }

        pub(crate) fn take(&self, timeout: Duration) -> bool {
            let slept = self.1.wait_timeout_while(lock_static(&self.0), timeout, |raised| !*raised);
            std::mem::take(&mut slept.unwrap_or_else(PoisonError::into_inner).0)
        }
    }
}

pub(crate) use imp::Flag;
