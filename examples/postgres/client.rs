//! Connecting, and what only a whole connection has.

use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use anyevent::{Blocking, BlockingBuilder, Canceller, ErrorKind, Wait};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_postgres::tls::NoTlsStream;
use tokio_postgres::{AsyncMessage, Connection, NoTls, Notification, Socket};

use crate::error::{Error, Result};
use crate::session::Session;

/// How long dropping a client waits for its connection to log out.
const LOG_OUT: Duration = Duration::from_secs(1);

/// Where to connect, and the limits of each call.
#[derive(Clone)]
pub struct Config {
    server: tokio_postgres::Config,
    runtime: BlockingBuilder,
    timeout: Duration,
    canceller: Canceller,
}

impl Config {
    /// Takes a URL or libpq's `key=value` form. Calls have no limit by default.
    pub fn new(server: &str) -> Result<Self> {
        Ok(Self {
            server: server.parse()?,
            runtime: Blocking::builder().dedicated(),
            timeout: Duration::MAX,
            canceller: Canceller::new(),
        })
    }

    /// Limits each call, each row and each piece of a `COPY`.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Has `canceller` end the call that is under way, and every later one.
    pub fn cancel_on(self, canceller: Canceller) -> Self {
        Self { canceller, ..self }
    }

    /// Keeps the connection in the process's shared runtime. A query takes longer there, but the
    /// connection is also read between calls, and takes no descriptors beside its socket.
    pub fn shared_runtime(self) -> Self {
        Self { runtime: Blocking::builder(), ..self }
    }

    pub fn connect(&self) -> Result<Client> {
        let wait = Wait::new().timeout(self.timeout).cancel_on(self.canceller.clone());
        let (sender, messages) = unbounded_channel();
        let client = self.runtime.clone().wait(wait.clone()).try_build(async || {
            let (client, connection) = self.server.connect(NoTls).await?;
            tokio::spawn(serve(connection, sender));
            Ok::<_, Error>(client)
        })??;
        let messages = Messages(client.wrap(messages).with_wait(Wait::new().timeout(LOG_OUT)));
        Ok(Client { session: Session::new(client), messages, wait })
    }
}

/// Runs the connection until it ends. The last item is its failure, if it has one.
async fn serve(
    mut connection: Connection<Socket, NoTlsStream>,
    notifications: UnboundedSender<Result<Notification>>,
) {
    while let Some(message) = poll_fn(|cx| connection.poll_message(cx)).await {
        // Nobody may be listening.
        match message {
            Ok(AsyncMessage::Notification(it)) => _ = notifications.send(Ok(it)),
            Ok(_) => {}
            Err(error) => {
                let _ = notifications.send(Err(error.into()));
                return;
            }
        }
    }
}

/// One connection. It dereferences to the [`Session`] that has the queries.
pub struct Client {
    /// Dropped first, which tells the connection to log out.
    session: Session<tokio_postgres::Client>,
    messages: Messages,
    wait: Wait<Canceller>,
}

/// What the connection's task sends. Dropping it waits until that task has ended.
struct Messages(Blocking<UnboundedReceiver<Result<Notification>>>);

impl Drop for Messages {
    fn drop(&mut self) {
        let _ = self.0.call_mut(async |messages| while messages.recv().await.is_some() {});
    }
}

impl Client {
    /// The next notification of a channel that it listens to, or `None` if none comes within `timeout`.
    pub fn notification(&mut self, timeout: Duration) -> Result<Option<Notification>> {
        let limited = self.messages.0.as_mut().with_wait(self.wait.clone().timeout(timeout));
        match limited.into_call(UnboundedReceiver::recv) {
            Err(error) if error.kind() == ErrorKind::TimedOut => Ok(None),
            received => received?.unwrap_or(Err(Error::Closed)).map(Some),
        }
    }

    /// Whether it is known to be of no more use: the connection has ended, or this is a forked child.
    pub fn is_closed(&self) -> bool {
        self.session.inner.is_closed() || self.session.inner.get_ref().is_closed()
    }
}

impl Deref for Client {
    type Target = Session<tokio_postgres::Client>;

    fn deref(&self) -> &Self::Target {
        &self.session
    }
}

impl DerefMut for Client {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.session
    }
}
