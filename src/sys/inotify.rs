//! inotify, reduced to "something happened to this watch". Other systems have only polling.

pub(crate) use imp::*;

/// Stands for every watch: the kernel's queue overflowed.
pub(crate) const OVERFLOW: i32 = -1;

/// How much to hear about a file. Each includes the ones before.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Detail {
    /// It is moved or deleted.
    Place,
    /// Its entries come and go.
    Entries,
    /// Its attributes or data change.
    Everything,
}

#[cfg(target_os = "linux")]
mod imp {
    use std::ffi::OsStr;
    use std::io;
    use std::mem::MaybeUninit;
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;

    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

    use super::Detail;
    use crate::sys::fork::PrivateFd;

    pub(crate) fn open() -> io::Result<PrivateFd> {
        PrivateFd::open(|| inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK))
    }

    pub(crate) fn add(inotify: &PrivateFd, path: &Path, detail: Detail) -> io::Result<i32> {
        // `MASK_ADD`, because watchers that share a file share its watch.
        let mut flags = WatchFlags::MASK_ADD | WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF;
        let entries = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        flags.set(entries, detail != Detail::Place);
        let contents = WatchFlags::ATTRIB | WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE;
        flags.set(contents | WatchFlags::DONT_FOLLOW, detail == Detail::Everything);
        Ok(inotify::add_watch(inotify, path, flags)?)
    }

    /// Whether every change under `folder` goes through this kernel, so that inotify sees it.
    pub(crate) fn sees_everything(folder: &Path) -> bool {
        // ext2/3/4, btrfs, XFS, tmpfs, ramfs, F2FS, ZFS, bcachefs, overlayfs, FAT and exFAT.
        const LOCAL: [u32; 11] = [
            0xEF53,
            0x9123_683E,
            0x5846_5342,
            0x0102_1994,
            0x8584_58F6,
            0xF2F5_2010,
            0x2FC1_2FC1,
            0xCA45_1A4E,
            0x794C_7630,
            0x4D44,
            0x2011_BAB0,
        ];
        rustix::fs::statfs(folder).is_ok_and(|info| LOCAL.contains(&(info.f_type as u32)))
    }

    pub(crate) fn remove(inotify: &PrivateFd, watch: i32) {
        // This fails only if the kernel has dropped the watch along with its file.
        let _ = inotify::remove_watch(inotify, watch);
    }

    /// Reads one buffer of events: each a watch, and the entry of a folder that it concerns.
    pub(crate) fn read(inotify: &PrivateFd, mut each: impl FnMut(i32, Option<&OsStr>)) {
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        while let Ok(event) = reader.next() {
            each(event.wd(), event.file_name().map(|name| OsStr::from_bytes(name.to_bytes())));
            if reader.is_buffer_empty() {
                break;
            }
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::ffi::OsStr;
    use std::io;
    use std::path::Path;

    use crate::sys::fork::PrivateFd;

    pub(crate) fn open() -> io::Result<PrivateFd> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn add(_: &PrivateFd, _: &Path, _: super::Detail) -> io::Result<i32> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn sees_everything(_: &Path) -> bool {
        false
    }

    pub(crate) fn remove(_: &PrivateFd, _: i32) {}

    pub(crate) fn read(_: &PrivateFd, _: impl FnMut(i32, Option<&OsStr>)) {}
}
