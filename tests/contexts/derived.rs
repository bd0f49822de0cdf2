//! Wrappers, readers and writers that are made from a `Blocking`, and its calls with one level of errors.

use std::future::pending;
use std::io::{self, BufRead, Read, Seek, SeekFrom, Write};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::AsyncWriteExt;

use crate::common::*;
use crate::wrappers::{Witness, here};

tests!(
    a_derived_wrapper_keeps_the_runtime_and_the_options,
    with_wait_replaces_every_option,
    a_failed_map_drops_its_value_in_the_runtime,
    try_call_has_one_level_of_errors,
    a_file_can_be_sought_and_read_by_lines,
    a_line_that_times_out_loses_no_byte,
    a_seek_that_is_given_up_is_not_made_twice,
    a_busy_buffered_reader_meets_its_deadline,
);

fn a_derived_wrapper_keeps_the_runtime_and_the_options() -> Result<()> {
    let own = multi_thread(1);
    let (place, handle) = (own.block_on(async { here() }), own.handle().clone());
    in_every_context(move || {
        let (canceller, (witness, dropped)) = (Canceller::new(), Witness::new());
        let wait = Wait::new().timeout(ms(2)).cancel_on(canceller.clone());
        let mut root = Blocking::builder().runtime(handle.clone()).wait(wait).build(async || 1)?;
        let outer = root.as_mut().try_map(async |it| Ok::<_, ()>((it, witness)))?;
        let mut outer = outer.unwrap();
        let mut inner = outer.as_mut().map(async |it| &mut *it.0)?;
        inner.call_mut(async |it| **it += 1)?;
        assert_eq!(inner.as_ref().call(async |it| (***it, here()))?, (2, place.clone()));
        fails(inner.call(|_| pending::<()>()), ErrorKind::TimedOut, &["after 2ms"]);
        fails(inner.as_ref().map(|_| pending::<()>()), ErrorKind::TimedOut, &["after 2ms"]);
        canceller.cancel();
        fails(inner.into_call(|_| pending::<()>()), ErrorKind::Cancelled, &[]);
        drop(outer);
        assert_eq!((dropped.recv().unwrap(), root.into_inner()), (place.clone(), 2));
        Ok(())
    })
}

fn with_wait_replaces_every_option() -> Result<()> {
    let canceller = Canceller::new();
    let wait = Wait::new().timeout(ms(1)).cancel_on(canceller.clone());
    let wrapper = Blocking::builder().wait(wait).build(async || ())?;
    canceller.cancel();
    wrapper.as_ref().with_wait(Wait::new()).call(|_| Timer::after(ms(20)).into_future())??;
    fails(wrapper.call(|_| pending::<()>()), ErrorKind::Cancelled, &[]);
    let brief = wrapper.with_wait(Wait::new().timeout(ms(3)));
    let mut rows = brief.map(async |()| futures::stream::pending::<()>())?.into_iter();
    fails(rows.next().unwrap(), ErrorKind::TimedOut, &["after 3ms"]);
    Ok(())
}

fn a_failed_map_drops_its_value_in_the_runtime() -> Result<()> {
    let (witness, dropped) = Witness::new();
    let root = Blocking::new(async || witness)?;
    let place = root.call(async |_| here())?;
    let copy = || root.as_ref().map(async |it| it.clone());
    assert_eq!(copy()?.try_map(async |_it| Err::<(), _>(7))?.unwrap_err(), 7);
    for wait in [Wait::new().timeout(ZERO), Wait::new().max_depth(0)] {
        assert!(copy()?.with_wait(wait).map(async |it| (pending::<()>().await, it)).is_err());
    }
    assert_eq!(dropped.try_iter().collect::<Vec<_>>(), vec![place; 6]);
    Ok(())
}

fn try_call_has_one_level_of_errors() -> Result<()> {
    #[derive(Debug, thiserror::Error)]
    enum Failure {
        #[error("refused")]
        Refused,
        #[error(transparent)]
        Wait(#[from] Error),
    }
    let mut wrapper = Blocking::builder().wait(Wait::new().timeout(ms(1))).build(async || 1)?;
    assert_eq!(
        wrapper.try_call_mut(async |it| Ok::<_, Failure>(std::mem::replace(it, 2))).unwrap(),
        1
    );
    assert_eq!(wrapper.try_call(async |it| Ok::<_, Failure>(it)).unwrap(), &2);
    assert!(matches!(
        wrapper.try_call::<(), _>(async |_| Err(Failure::Refused)),
        Err(Failure::Refused)
    ));
    for late in [wrapper.try_call::<(), _>(|_| pending()), wrapper.try_call_mut(|_| pending())] {
        let Err(Failure::Wait(error)) = late else { panic!("{late:?}") };
        fails::<()>(Err(error), ErrorKind::TimedOut, &[]);
    }
    Ok(())
}

fn a_file_can_be_sought_and_read_by_lines() -> Result<()> {
    fn check(mut file: impl BufRead + Seek) -> Result<()> {
        assert_eq!(file.seek(SeekFrom::End(-4))?, 4);
        assert_eq!(file.fill_buf()?, b"two\n");
        file.consume(1);
        assert_eq!(file.stream_position()?, 5);
        file.rewind()?;
        assert_eq!(file.lines().collect::<io::Result<Vec<_>>>()?, ["one", "two"]);
        Ok(())
    }
    let folder = Scratch::new();
    in_every_context(move || {
        let path = folder.join("lines");
        let mut file = Blocking::try_new(|| tokio::fs::File::create(&path))??.into_tokio_io();
        // tokio is still writing when the seek comes.
        file.write_all(b"???\ntwo\n")?;
        file.rewind()?;
        file.write_all(b"one")?;
        file.flush()?;
        let file = Blocking::try_new(|| tokio::fs::File::open(&path))??;
        check(file.map(async |it| tokio::io::BufReader::new(it))?.into_tokio_io())?;
        check(blocking_io(smol::io::BufReader::new(await_value(smol::fs::File::open(&path))??)))
    })
}

fn a_line_that_times_out_loses_no_byte() -> Result<()> {
    let (near, mut far) = tokio::io::duplex(64);
    let brief = Blocking::builder().wait(Wait::new().timeout(ms(2)));
    let mut reader = brief.build(async || tokio::io::BufReader::new(near))?.into_tokio_io();
    let mut line = Vec::new();
    await_value(far.write_all(b"ha"))??;
    assert_eq!(reader.read_until(b'\n', &mut line).unwrap_err().kind(), io::ErrorKind::TimedOut);
    await_value(async move { far.write_all(b"lf\nrest").await })??;
    reader.read_until(b'\n', &mut line)?;
    assert_eq!((line, io::read_to_string(&mut reader)?), (b"half\n".to_vec(), "rest".into()));
    assert_eq!(reader.fill_buf()?, b"");
    Ok(())
}

fn a_seek_that_is_given_up_is_not_made_twice() -> Result<()> {
    /// Its seeks end only while it is not stuck.
    struct Slow {
        cursor: io::Cursor<[u8; 64]>,
        is_seeking: bool,
        is_stuck: bool,
    }
    impl tokio::io::AsyncSeek for Slow {
        fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
            assert!(!std::mem::replace(&mut self.is_seeking, true));
            self.cursor.seek(to).map(drop)
        }
        fn poll_complete(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
            self.is_seeking &= self.is_stuck;
            if self.is_seeking { Poll::Pending } else { Poll::Ready(Ok(self.cursor.position())) }
        }
    }
    impl tokio::io::AsyncRead for Slow {
        fn poll_read(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buffer: &mut tokio::io::ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            Pin::new(&mut self.cursor).poll_read(cx, buffer)
        }
    }
    let slow = Slow { cursor: io::Cursor::new([0; 64]), is_seeking: false, is_stuck: false };
    let mut file = Wait::new().timeout(ms(1)).blocking_io(TokioIo::new(slow));
    let give_up = |file: &mut BlockingIo<TokioIo<Slow>>| {
        file.get_mut().get_mut().is_stuck = true;
        assert_eq!(file.seek(SeekFrom::Current(10)).unwrap_err().kind(), io::ErrorKind::TimedOut);
        file.get_mut().get_mut().is_stuck = false;
    };
    give_up(&mut file);
    assert_eq!(file.seek(SeekFrom::Current(10))?, 10);
    give_up(&mut file);
    assert_eq!(file.seek(SeekFrom::Current(1))?, 21);
    give_up(&mut file);
    file.read_exact(&mut [0])?;
    assert_eq!(file.seek(SeekFrom::Current(10))?, 42);
    Ok(())
}

fn a_busy_buffered_reader_meets_its_deadline() -> Result<()> {
    let endless = TokioIo::new(tokio::io::BufReader::new(tokio::io::repeat(b'\n')));
    let lines = Wait::new().deadline(Instant::now() + ms(20)).blocking_io(endless).lines();
    assert_eq!(lines.filter_map(Result::err).next().unwrap().kind(), io::ErrorKind::TimedOut);
    Ok(())
}
