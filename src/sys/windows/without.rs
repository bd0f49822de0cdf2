//! What is left of the modules for forks, FIFOs and `SIGPIPE` on a system that has none.

pub(crate) mod fork {
    use std::sync::{Mutex, MutexGuard, OnceLock, Weak};

    use crate::sync::lock_static;
    pub(crate) use crate::sys::windows::private_fd::PrivateFd;

    #[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
    pub(crate) struct Process(());

    impl Process {
        pub(crate) fn current() -> Self {
            Self(())
        }

        pub(crate) fn generation() -> u32 {
            0
        }

        pub(crate) fn has_forked(self) -> bool {
            false
        }

        pub(crate) fn is_a_fork() -> bool {
            false
        }
    }

    /// A mutex for a `static`.
    pub(crate) struct Global<T>(Mutex<T>);

    impl<T> Global<T> {
        pub(crate) const fn new(value: T) -> Self {
            Self(Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            lock_static(&self.0)
        }
    }

    impl<T> Global<Option<T>> {
        pub(crate) const fn per_process() -> Self {
            Self::new(None)
        }
    }

    #[inline]
    pub(crate) fn get_or_init<T>(cell: &OnceLock<T>, make: impl FnOnce() -> T) -> &T {
        cell.get_or_init(make)
    }

    pub(crate) struct Enlisted;

    impl Enlisted {
        pub(crate) fn new<T>(_: Weak<T>) -> Self {
            Self
        }
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn before_each(_: fn()) {}

    /// std keeps the starts of commands apart by itself.
    pub(crate) mod gate {
        pub(crate) fn shared() -> impl Sized {}
    }
}

pub(crate) mod fifo {
    use std::fs::File;
    use std::io;
    use std::path::Path;

    use crate::sys::pipe::Pipe;

    pub(crate) fn open_to_read(path: &Path) -> io::Result<Result<File, (Vec<u8>, Pipe)>> {
        File::open(path).map(Ok)
    }

    pub(crate) fn open_to_write(path: &Path) -> io::Result<Option<File>> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        // A device or a pipe has no length to set.
        if file.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
            file.set_len(0)?;
        }
        Ok(Some(file))
    }

    pub(crate) fn reopen(_: &Path) -> io::Result<Option<Pipe>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub(crate) mod sigpipe {
    pub(crate) fn on_stderr<E>(print: impl FnOnce() -> Result<(), E>) -> Result<(), E> {
        print()
    }
}
