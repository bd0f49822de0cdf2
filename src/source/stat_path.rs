//! Finds the inotify watches that tell of any change to what a path names.
//!
//! It resolves the path as the kernel does, from the root down and through every link, and watches each
//! folder before it looks at what is in it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Component, Path, PathBuf};

use crate::fork::PrivateFd;
use crate::sys::inotify::{self, Detail};

/// Linux gives up on a path after so many links.
const MAX_LINKS: usize = 40;

/// A watch, and the one entry of its folder that matters, or `None` for all.
pub(super) type Interest = (i32, Option<OsString>);

struct Walk<'a> {
    fd: &'a PrivateFd,
    interests: &'a mut Vec<Interest>,
    /// How far it has come. No part of this is a link.
    reached: PathBuf,
    /// What is left of the path, the next component last.
    ahead: Vec<OsString>,
    is_complete: bool,
}

/// Adds the watches for `path`, which is absolute. Returns whether they will see every change.
pub(super) fn cover(
    fd: &PrivateFd,
    path: &Path,
    follows_links: bool,
    interests: &mut Vec<Interest>,
) -> io::Result<bool> {
    let mut walk =
        Walk { fd, interests, reached: PathBuf::new(), ahead: Vec::new(), is_complete: true };
    walk.follow(path);
    let (follows_last, mut links) =
        (follows_links || path.as_os_str().as_encoded_bytes().ends_with(b"/"), 0);
    while let Some(name) = walk.ahead.pop() {
        if name == Component::ParentDir.as_os_str() {
            // The folder that it leaves is part of the way too.
            walk.watch(&walk.reached.clone(), Detail::Place, Some(&name))?;
            walk.reached.pop();
            continue;
        }
        let (entry, is_last) = (walk.reached.join(&name), walk.ahead.is_empty());
        // A real folder tells of its own fate, which spares us the traffic of the one above it.
        let tells = !is_last && is_folder(&entry);
        let detail = if tells { Detail::Place } else { Detail::Entries };
        if !walk.watch(&walk.reached.clone(), detail, Some(&name))?
            || tells != (!is_last && is_folder(&entry))
        {
            // It changes under us, and a watch may be missing.
            return walk.stop_at(&name).map(|_| false);
        }
        match entry.read_link().ok().filter(|_| !is_last || follows_last) {
            Some(target) if links < MAX_LINKS => {
                walk.is_complete &= inotify::sees_everything(&walk.reached);
                walk.follow(&target);
                links += 1;
            }
            None if tells || (is_last && entry.symlink_metadata().is_ok()) => walk.reached = entry,
            _ => return walk.stop_at(&name),
        }
    }
    walk.finish()
}

fn is_folder(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|found| found.is_dir())
}

impl Walk<'_> {
    /// Goes along `path` before the rest.
    fn follow(&mut self, path: &Path) {
        for component in path.components().rev() {
            match component {
                Component::RootDir | Component::Prefix(_) => self.reached.push(component),
                Component::CurDir => {}
                _ => self.ahead.push(component.as_os_str().into()),
            }
        }
    }

    /// Returns whether `path` exists.
    fn watch(&mut self, path: &Path, detail: Detail, name: Option<&OsStr>) -> io::Result<bool> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match inotify::add(self.fd, path, detail) {
            Ok(watch) => self.interests.push((watch, name.map(OsStr::to_owned))),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// The path leads no further than to the folder that should hold `name`.
    fn stop_at(&mut self, name: &OsStr) -> io::Result<bool> {
        let folder = self.reached.clone();
        let mut exists = self.watch(&folder, Detail::Entries, Some(name))?;
        // A removed folder says nothing while some process is in it, so ask the one above as well.
        if let Some(above) = folder.parent() {
            exists &= self.watch(above, Detail::Entries, folder.file_name())? && is_folder(&folder);
        }
        Ok(self.is_complete && exists && inotify::sees_everything(&folder))
    }

    fn finish(&mut self) -> io::Result<bool> {
        let path = self.reached.clone();
        // If it has just gone, the watch of its folder has told.
        let exists = self.watch(&path, Detail::Everything, None)?;
        // It may be a mount point, and so on another file system than its folder.
        let itself = (exists && !path.is_symlink()).then_some(&*path);
        Ok(self.is_complete
            && path.parent().is_none_or(inotify::sees_everything)
            && itself.is_none_or(inotify::sees_everything))
    }
}
