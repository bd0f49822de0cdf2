//! A file's attributes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

/// The attributes whose change counts as a change of the file.
pub(crate) fn essence(attributes: &Metadata) -> impl Eq + use<> {
    let identity = (attributes.dev(), attributes.ino(), attributes.rdev(), attributes.nlink());
    let access = (attributes.mode(), attributes.uid(), attributes.gid());
    let times =
        (attributes.mtime(), attributes.mtime_nsec(), attributes.ctime(), attributes.ctime_nsec());
    (identity, access, attributes.size(), times)
}
