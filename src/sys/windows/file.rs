//! A file's attributes.

use std::fs::Metadata;
use std::os::windows::fs::MetadataExt;

/// The attributes whose change counts as a change of the file.
pub(crate) fn essence(attributes: &Metadata) -> impl Eq + use<> {
    let times = (attributes.creation_time(), attributes.last_write_time());
    (attributes.file_attributes(), attributes.file_size(), times)
}
