//! Finds one message at the start of the bytes that have come.

use std::fmt;
use std::io::{self, BufRead};
use std::ops::Range;

use crate::error::{Error, ErrorKind, Result};

const DEFAULT_LIMIT: usize = 1 << 20;

type Custom<T> = Box<dyn FnMut(&[u8], usize) -> io::Result<Option<(T, usize)>> + Send>;

/// What one read of a [`Queued`](super::Queued) takes from the stream.
///
/// A message longer than its [`limit`](Self::limit) is an [`Overflow`](ErrorKind::Overflow) error. One
/// that the stream ends in the middle of is an [`Io`](ErrorKind::Io) error, of the kind `UnexpectedEof`.
///
/// ```
/// use anyevent::fd::{Decoder, Queued};
///
/// let link = Queued::new(futures::io::Cursor::new(b"line\r\nkey=\0\x02hi\x02\0yo2:ok,123rest".to_vec()))?;
/// assert_eq!(link.read(Decoder::line().limit(80)).recv()?, b"line");
/// assert_eq!(link.read(Decoder::until("=")).recv()?, b"key");
/// assert_eq!(link.read(Decoder::frame_be(2)).recv()?, b"hi");
/// assert_eq!(link.read(Decoder::frame_le(2)).recv()?, b"yo");
/// assert_eq!(link.read(Decoder::netstring()).recv()?, b"ok");
/// assert_eq!(link.read(Decoder::exact(3)).recv()?, b"123");
/// assert_eq!(link.read(Decoder::some().limit(1)).recv()?, b"r");
/// assert_eq!(link.read(Decoder::to_end()).recv()?, b"est");
/// # anyevent::Result::<()>::Ok(())
/// ```
#[must_use = "a decoder does nothing until it is given to a read"]
pub struct Decoder<T = Vec<u8>> {
    rule: Rule<T>,
    limit: usize,
}

enum Rule<T> {
    Bytes(Framing, fn(&[u8]) -> T),
    Custom(Custom<T>),
}

#[derive(Debug)]
enum Framing {
    Line,
    Until(Vec<u8>),
    Exact(usize),
    Prefixed { width: usize, is_big_endian: bool },
    Netstring,
    Some,
    ToEnd,
}

/// The bytes that no read has taken yet.
#[derive(Clone, Copy)]
pub(super) struct Unread<'a> {
    pub(super) bytes: &'a [u8],
    /// How many of them this decoder has been shown in vain.
    pub(super) seen: usize,
    /// The stream has ended, and not by a failure.
    pub(super) has_ended: bool,
}

impl Decoder {
    fn of(framing: Framing) -> Self {
        Self { rule: Rule::Bytes(framing, <[u8]>::to_vec), limit: DEFAULT_LIMIT }
    }

    /// A line, without its `\n` or `\r\n`.
    pub fn line() -> Self {
        Self::of(Framing::Line)
    }

    /// The bytes before `delimiter`, which is taken too, and must not be empty.
    pub fn until(delimiter: impl Into<Vec<u8>>) -> Self {
        Self::of(Framing::Until(delimiter.into()))
    }

    /// This many bytes. That is also its limit.
    #[doc(alias = "chunk")]
    pub fn exact(count: usize) -> Self {
        Self::of(Framing::Exact(count)).limit(count)
    }

    /// The bytes after a big-endian prefix that counts them. The prefix is 1 to 8 bytes wide.
    #[doc(alias = "packstring")]
    pub fn frame_be(width: usize) -> Self {
        Self::of(Framing::Prefixed { width, is_big_endian: true })
    }

    /// As [`frame_be`](Self::frame_be), with a little-endian prefix.
    pub fn frame_le(width: usize) -> Self {
        Self::of(Framing::Prefixed { width, is_big_endian: false })
    }

    /// The bytes of a netstring, such as `5:hello,`. A length with a leading zero, or a missing colon or
    /// comma, is an [`Io`](ErrorKind::Io) error of the kind `InvalidData`.
    pub fn netstring() -> Self {
        Self::of(Framing::Netstring)
    }

    /// Whatever has come: one byte at least, and the limit at most.
    pub fn some() -> Self {
        Self::of(Framing::Some)
    }

    /// Everything up to the stream's end.
    pub fn to_end() -> Self {
        Self::of(Framing::ToEnd)
    }
}

impl<T> Decoder<T> {
    /// A decoder of your own. It returns a message and how many bytes that takes, or `None` for more.
    ///
    /// It is given the unread bytes, up to the limit, and how many of those it has already returned
    /// `None` for. Search from there on, so that a message costs no more for coming in small pieces.
    ///
    /// ```
    /// use anyevent::fd::{Decoder, Queued};
    ///
    /// let number = Decoder::new(|bytes, seen| {
    ///     let Some(at) = bytes[seen..].iter().position(|&byte| byte == b';') else { return Ok(None) };
    ///     let text = String::from_utf8_lossy(&bytes[..seen + at]);
    ///     Ok(Some((text.parse::<u32>().map_err(std::io::Error::other)?, seen + at + 1)))
    /// });
    /// assert_eq!(Queued::new(futures::io::Cursor::new(b"42;".to_vec()))?.read(number).recv()?, 42);
    /// # anyevent::Result::<()>::Ok(())
    /// ```
    #[doc(alias = "register_read_type")]
    pub fn new(
        decode: impl FnMut(&[u8], usize) -> io::Result<Option<(T, usize)>> + Send + 'static,
    ) -> Self {
        Self { rule: Rule::Custom(Box::new(decode)), limit: DEFAULT_LIMIT }
    }

    /// Sets how long the message may be, without its delimiter or prefix. The default is 1 MiB, and for
    /// [`exact`](Self::exact) as much as that asks for.
    #[doc(alias = "rbuf_max")]
    pub fn limit(self, bytes: usize) -> Self {
        Self { limit: bytes, ..self }
    }

    pub(super) fn is_built_in(&self) -> bool {
        matches!(self.rule, Rule::Bytes(..))
    }

    /// Returns a message and how many bytes it takes, or `None` if more must come.
    pub(super) fn decode(&mut self, unread: Unread<'_>) -> Result<Option<(T, usize)>> {
        let (limit, bytes) = (self.limit, unread.bytes);
        match &mut self.rule {
            Rule::Bytes(framing, convert) => {
                let found = framing.find(unread, limit)?;
                Ok(found.map(|(message, length)| (convert(&bytes[message]), length)))
            }
            Rule::Custom(decode) => {
                let shown = &bytes[..bytes.len().min(limit)];
                match decode(shown, unread.seen) {
                    Ok(None) if shown.len() == limit => Err(too_long("a message", limit)),
                    Ok(Some((_, length))) if length > shown.len() => {
                        Err(invalid(format!("a decoder took {length} bytes of {}", shown.len())))
                    }
                    result => result.map_err(|error| Error::io("cannot decode a message", error)),
                }
            }
        }
    }
}

/// Where a message is, and where the next begins.
type Found = Option<(Range<usize>, usize)>;

impl Framing {
    fn find(&self, unread: Unread<'_>, limit: usize) -> Result<Found> {
        let Unread { bytes, seen, has_ended } = unread;
        // The least that the message can turn out to be long, and the message if it is complete.
        let (what, length, found) = match self {
            Self::Line => {
                let end = find(bytes, b"\n", seen);
                let line = &bytes[..end.unwrap_or(bytes.len())];
                let length = line.strip_suffix(b"\r").unwrap_or(line).len();
                ("a line", length, end.map(|end| (0..length, end + 1)))
            }
            Self::Until(delimiter) if delimiter.is_empty() => {
                return Err(invalid("a delimiter must not be empty".into()));
            }
            Self::Until(delimiter) => {
                let end = find(bytes, delimiter, seen);
                let length = end.unwrap_or(bytes.len().saturating_sub(delimiter.len() - 1));
                ("a message", length, end.map(|end| (0..end, end + delimiter.len())))
            }
            &Self::Exact(count) => {
                ("a read", count, (bytes.len() >= count).then_some((0..count, count)))
            }
            &Self::Prefixed { width: width @ 1..=8, is_big_endian } => {
                let Some((prefix, rest)) = bytes.split_at_checked(width) else { return Ok(None) };
                let length = read_length(prefix, is_big_endian);
                let found = (rest.len() >= length).then(|| (width..width + length, width + length));
                ("a frame", length, found)
            }
            Self::Prefixed { width, .. } => {
                return Err(invalid(format!("a length prefix has 1 to 8 bytes, and not {width}")));
            }
            Self::Netstring => return find_netstring(bytes, limit),
            Self::Some => {
                let length = bytes.len().min(limit.max(1));
                ("a byte", length, (length > 0).then_some((0..length, length)))
            }
            Self::ToEnd => {
                let length = bytes.len();
                ("the rest of the stream", length, has_ended.then_some((0..length, length)))
            }
        };
        if length > limit { Err(too_long(what, limit)) } else { Ok(found) }
    }
}

/// Where `delimiter` begins. It is known not to lie within the first `seen` bytes.
fn find(bytes: &[u8], delimiter: &[u8], seen: usize) -> Option<usize> {
    let (last, mut rest) = (*delimiter.last()?, &bytes[seen..]);
    // This is std's way to a fast search for one byte. It cannot fail on a slice.
    while rest.skip_until(last).ok()? > 0 {
        if let Some(message) = bytes[..bytes.len() - rest.len()].strip_suffix(delimiter) {
            return Some(message.len());
        }
    }
    None
}

/// A length that is too long is refused at its first digit that makes it so.
fn find_netstring(bytes: &[u8], limit: usize) -> Result<Found> {
    let malformed = |what| {
        Err(Error::io(
            "cannot decode a netstring",
            io::Error::new(io::ErrorKind::InvalidData, what),
        ))
    };
    let mut length = 0_usize;
    for (at, &byte) in bytes.iter().enumerate() {
        match byte {
            b'0'..=b'9' if at == 0 || length > 0 => {
                let longer =
                    length.checked_mul(10).and_then(|it| it.checked_add((byte - b'0').into()));
                length = longer
                    .filter(|&it| it <= limit)
                    .ok_or_else(|| too_long("a netstring", limit))?;
            }
            b':' if at > 0 => {
                return match bytes[at + 1..].get(length) {
                    None => Ok(None),
                    Some(b',') => Ok(Some((at + 1..at + 1 + length, at + 2 + length))),
                    Some(_) => malformed("it does not end with a comma"),
                };
            }
            _ => return malformed("it does not begin with a length and a colon"),
        }
    }
    Ok(None)
}

fn read_length(prefix: &[u8], is_big_endian: bool) -> usize {
    let shift = |length: u64, &byte: &u8| length << 8 | u64::from(byte);
    let length =
        if is_big_endian { prefix.iter().fold(0, shift) } else { prefix.iter().rfold(0, shift) };
    length.try_into().unwrap_or(usize::MAX)
}

fn too_long(what: &str, limit: usize) -> Error {
    Error::new(ErrorKind::Overflow, format!("{what} is longer than its limit of {limit} bytes"))
        .with_remedy("check the peer, or raise `Decoder::limit`")
}

fn invalid(cause: String) -> Error {
    Error::new(ErrorKind::InvalidInput, cause)
}

impl<T> fmt::Debug for Decoder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rule: &dyn fmt::Debug = match &self.rule {
            Rule::Bytes(framing, _) => framing,
            Rule::Custom(_) => &"custom",
        };
        f.debug_struct("Decoder").field("rule", rule).field("limit", &self.limit).finish()
    }
}
