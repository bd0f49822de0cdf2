//! Each kind of read gets the same bytes in random splits, and must agree with a plain reference.

use anyevent::fd::{Decoder, Queued};

use crate::common::*;

tests!(reads_agree_with_the_reference, a_decoder_is_shown_each_byte_as_new_once);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Line,
    Until(&'static [u8]),
    Exact(usize),
    Frame {
        width: usize,
        big: bool,
    },
    /// A decoder of the user's, for the bytes up to and with a zero.
    Custom,
    ToEnd,
}

type Outcome = std::result::Result<Vec<u8>, ErrorKind>;

impl Kind {
    fn random(random: &mut Random) -> Self {
        match random.below(12) {
            0..4 => Self::Line,
            4 | 5 => Self::Until([&b"a"[..], b"\r\n", b"aab", b"aba"][random.below(4)]),
            6 | 7 => Self::Exact(random.below(6)),
            8 | 9 => Self::Frame { width: 1 + random.below(8), big: random.below(2) == 0 },
            10 => Self::Custom,
            _ => Self::ToEnd,
        }
    }

    /// Bytes that mostly make one such message, and are rich in parts of delimiters.
    fn sample(self, random: &mut Random) -> Vec<u8> {
        let length = if let Self::Exact(count) = self { count } else { random.below(7) };
        let body: Vec<u8> = (0..length).map(|_| b"aaabb\r\r\n"[random.below(8)]).collect();
        let length = (length as u64).to_be_bytes();
        match self {
            Self::Line => [&body[..], b"\n"].concat(),
            Self::Until(delimiter) => [&body, delimiter].concat(),
            Self::Frame { width, big: true } => [&length[8 - width..], &body].concat(),
            Self::Frame { width, .. } => length.into_iter().rev().take(width).chain(body).collect(),
            Self::Custom => [&body[..], b"\0"].concat(),
            Self::Exact(_) | Self::ToEnd => body,
        }
    }

    fn decoder(self) -> Decoder {
        match self {
            Self::Line => Decoder::line(),
            Self::Until(delimiter) => Decoder::until(delimiter),
            Self::Exact(count) => Decoder::exact(count),
            Self::Frame { width, big: true } => Decoder::frame_be(width),
            Self::Frame { width, .. } => Decoder::frame_le(width),
            Self::Custom => Decoder::new(|bytes, seen| {
                let end = bytes[seen..].iter().position(|&byte| byte == 0).map(|at| seen + at + 1);
                Ok(end.map(|end| (bytes[..end].to_vec(), end)))
            }),
            Self::ToEnd => Decoder::to_end(),
        }
    }

    /// Takes one message from `rest`, which is all that will ever come.
    fn reference(self, rest: &mut &[u8], limit: usize) -> Outcome {
        let all = *rest;
        let find = |delimiter: &[u8]| all.windows(delimiter.len()).position(|it| it == delimiter);
        // The start of the message, its length or else the least that it could be, and its end.
        let (start, length, end) = match self {
            Self::Line => {
                let line = &all[..find(b"\n").unwrap_or(all.len())];
                (0, line.len() - usize::from(line.ends_with(b"\r")), line.len() + 1)
            }
            Self::Until(delimiter) => match find(delimiter) {
                Some(at) => (0, at, at + delimiter.len()),
                None => (0, (all.len() + 1).saturating_sub(delimiter.len()), usize::MAX),
            },
            Self::Exact(count) => (0, count, count),
            Self::Frame { width, .. } if all.len() < width => (0, 0, width),
            Self::Frame { width, big } => {
                let mut prefix = all[..width].to_vec();
                big.then(|| prefix.reverse());
                prefix.resize(8, 0);
                let length = usize::from_le_bytes(prefix.try_into().unwrap());
                (width, length, width.saturating_add(length))
            }
            Self::Custom => {
                let end = find(b"\0").unwrap_or(all.len()) + 1;
                (0, end, end)
            }
            Self::ToEnd => (0, all.len(), all.len()),
        };
        if length > limit {
            return Err(ErrorKind::Overflow);
        }
        *rest = all.get(end..).ok_or(ErrorKind::Io)?;
        Ok(all[start..start + length].to_vec())
    }
}

fn split(mut bytes: &[u8], random: &mut Random) -> Script {
    let (mut answers, most) = (Vec::new(), [1, 2, 5, 100][random.below(4)]);
    while !bytes.is_empty() {
        let piece = bytes.split_off(..(1 + random.below(most)).min(bytes.len())).unwrap();
        answers.extend((random.below(3) == 0).then_some(Answer::Later));
        answers.push(Answer::Bytes(piece.into()));
    }
    Script(answers.into())
}

fn reads_agree_with_the_reference() -> Result<()> {
    let mut seen = std::collections::HashMap::<_, usize>::new();
    for seed in 0..4000 {
        let random = &mut Random(seed);
        let limits = [0, 3, 5, 100, 100, 100, 100, 100, 100, 100];
        let read = |_| (Kind::random(random), limits[random.below(limits.len())]);
        let reads: Vec<_> = (0..6).map(read).collect();
        let mut bytes: Vec<u8> = reads.iter().flat_map(|(kind, _)| kind.sample(random)).collect();
        bytes.truncate(random.below(2 * bytes.len() + 1));

        let (mut rest, mut failure) = (&bytes[..], None);
        let mut expect = |&(kind, limit): &(Kind, usize)| {
            let outcome = failure.map_or_else(|| kind.reference(&mut rest, limit), Err);
            let key = (std::mem::discriminant(&kind), outcome.clone().err());
            *seen.entry(key).or_default() += usize::from(failure.is_none());
            outcome.inspect_err(|&kind| failure = Some(kind))
        };
        let expected: Vec<Outcome> = reads.iter().map(&mut expect).collect();

        for is_pipelined in [true, false, true] {
            let link = Queued::new(split(&bytes, random))?;
            let queued = reads.iter().map(|&(kind, limit)| link.read(kind.decoder().limit(limit)));
            let get = |read: CondVar<_>| read.recv().map_err(|error| error.kind());
            let outcomes: Vec<Outcome> = match is_pipelined {
                true => queued.collect::<Vec<_>>().into_iter().map(get).collect(),
                false => queued.map(get).collect(),
            };
            assert_eq!(outcomes, expected, "seed {seed}: {reads:?} of {bytes:?}");
        }
    }
    // Each of six kinds has succeeded, overflowed and met the end, which `ToEnd` cannot do early.
    assert_eq!(seen.values().filter(|&&count| count >= 20).count(), 17, "{seen:?}");
    Ok(())
}

fn a_decoder_is_shown_each_byte_as_new_once() -> Result<()> {
    let (bytes, mut new) = (pattern(10_000), 0);
    let link = Queued::new(split(&bytes, &mut Random(1)))?;
    let decoder = Decoder::new(move |bytes, seen| {
        new += bytes.len() - seen;
        Ok((bytes.len() == 10_000).then_some((new, 10_000)))
    });
    assert_eq!(link.read(decoder).recv()?, 10_000);
    Ok(())
}
