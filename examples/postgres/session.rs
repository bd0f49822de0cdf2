//! What a connection and a transaction have in common, and the cancelling of their statements.

use std::io::{self, BufRead};
use std::time::Duration;

use anyevent::{Blocking, Canceller, Wait};
use futures::TryStreamExt;
use tokio_postgres::types::ToSql;
use tokio_postgres::{GenericClient, NoTls, Row};

use crate::copy::CopyWriter;
use crate::error::{Error, Result};

/// How long the server may take to hear that a statement has been given up, and to end it.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

/// Runs statements on a connection, or in a transaction.
///
/// If the wait for a statement to end, or for its rows or its `COPY` to begin, times out or is cancelled,
/// the server is told to cancel it too.
pub struct Session<T> {
    pub(crate) inner: Blocking<T, Canceller>,
}

/// A transaction or a savepoint, with its connection's limits. Dropping it rolls it back.
pub type Transaction<'a> = Session<tokio_postgres::Transaction<'a>>;

impl<T: GenericClient + Sync> Session<T> {
    pub(crate) fn new(inner: Blocking<T, Canceller>) -> Self {
        Self { inner }
    }

    pub fn query(&mut self, statement: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        self.finished(self.inner.call_send(|it| it.client().query(statement, parameters)))
    }

    /// Returns how many rows it has changed.
    pub fn execute(&mut self, statement: &str, parameters: Parameters<'_>) -> Result<u64> {
        self.finished(self.inner.call_send(|it| it.client().execute(statement, parameters)))
    }

    /// As [`query`](Self::query), but each row is read when it is asked for.
    pub fn rows<'a>(
        &'a mut self,
        statement: &str,
        parameters: Parameters<'_>,
    ) -> Result<impl Iterator<Item = Result<Row>> + use<'a, T>> {
        let start =
            async |it: &T| it.client().query_raw(statement, parameters.iter().copied()).await;
        let rows = self.finished(self.inner.as_ref().try_map(start))?;
        Ok(rows.into_iter().map(|row| Ok(row??)))
    }

    /// Begins a transaction, or inside one a savepoint.
    pub fn transaction(&mut self) -> Result<Transaction<'_>> {
        Ok(Session::new(self.inner.as_mut().try_map(T::transaction)??))
    }

    /// Runs a `COPY ... FROM STDIN`.
    pub fn copy_in(&mut self, statement: &str) -> Result<CopyWriter<'_>> {
        let start = async |it: &T| it.client().copy_in(statement).await.map(Box::pin);
        Ok(CopyWriter::new(self.finished(self.inner.as_ref().try_map(start))?))
    }

    /// Runs a `COPY ... TO STDOUT`.
    pub fn copy_out<'a>(&'a mut self, statement: &str) -> Result<impl BufRead + use<'a, T>> {
        let start = async |it: &T| {
            let pieces = it.client().copy_out(statement).await;
            pieces.map(|pieces| Box::pin(pieces).map_err(io::Error::other).into_async_read())
        };
        Ok(self.finished(self.inner.as_ref().try_map(start))?.into_io())
    }

    /// For another thread, to cancel the statement that this connection is running then.
    pub fn cancel_token(&self) -> CancelToken {
        let token = self.inner.wrap(self.inner.get_ref().client().cancel_token());
        // The connection's own cancellation may be the very reason for using it.
        CancelToken(token.with_wait(Wait::new().timeout(CANCEL_TIMEOUT)))
    }

    /// Flattens the result of a statement. If that has been given up, it frees the connection.
    fn finished<R>(&self, result: anyevent::Result<Result<R, tokio_postgres::Error>>) -> Result<R> {
        let result = result.map_or_else(|error| Err(error.into()), |inner| Ok(inner?));
        if result.as_ref().is_err_and(Error::is_interrupted) && self.cancel_token().cancel().is_ok()
        {
            // The server answers in order, so the statement has ended once this has.
            let patient = self.inner.as_ref().with_wait(Wait::new().timeout(CANCEL_TIMEOUT));
            let _ = patient.call_send(|it| it.client().check_connection());
        }
        result
    }
}

impl Transaction<'_> {
    /// Begins a savepoint with a name.
    pub fn savepoint(&mut self, name: &str) -> Result<Transaction<'_>> {
        Ok(Session::new(
            self.inner
                .as_mut()
                .try_map(|it| tokio_postgres::Transaction::savepoint(it, name))??,
        ))
    }

    pub fn commit(self) -> Result<()> {
        Ok(self.inner.into_call(tokio_postgres::Transaction::commit)??)
    }

    /// Unlike a drop, it waits for the server's answer.
    pub fn rollback(self) -> Result<()> {
        Ok(self.inner.into_call(tokio_postgres::Transaction::rollback)??)
    }
}

/// Cancels a connection's statements from any thread.
#[derive(Clone)]
pub struct CancelToken(Blocking<tokio_postgres::CancelToken>);

impl CancelToken {
    /// Sends the request. The statement then fails as `QUERY_CANCELED`, unless it has ended first.
    pub fn cancel(&self) -> Result<()> {
        Ok(self.0.call_send(|token| token.cancel_query(NoTls))??)
    }
}
