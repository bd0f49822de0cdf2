//! `COPY ... FROM STDIN` as a `Write`.

use std::io::{self, Cursor, Write};
use std::marker::PhantomData;
use std::pin::Pin;

use anyevent::{Blocking, Canceller};
use futures::SinkExt;
use tokio_postgres::CopyInSink;

use crate::error::{Error, Result};

type Sink = Pin<Box<CopyInSink<Cursor<Vec<u8>>>>>;

/// Takes the rows of a `COPY`. Unless it is [finished](Self::finish), the server keeps none of them.
pub struct CopyWriter<'a> {
    sink: Blocking<Sink, Canceller>,
    /// The connection can do nothing else meanwhile.
    _session: PhantomData<&'a mut ()>,
}

impl CopyWriter<'_> {
    pub(crate) fn new(sink: Blocking<Sink, Canceller>) -> Self {
        Self { sink, _session: PhantomData }
    }

    /// Returns the number of rows.
    pub fn finish(mut self) -> Result<u64> {
        self.sink.try_call_mut(async |sink| Ok(sink.as_mut().finish().await?))
    }
}

impl Write for CopyWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // `feed` waits before it takes the bytes, so a write that times out has written none.
        let piece = Cursor::new(bytes.to_vec());
        self.sink.try_call_mut(async |sink| sink.feed(piece).await.map_err(Error::from))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.sink.try_call_mut(async |sink| sink.flush().await.map_err(Error::from))?)
    }
}
