//! A synchronous PostgreSQL client on tokio-postgres, as a library would ship it. Any thread, task,
//! callback or destructor may call it.
//!
//! It is built in the package `tests/databases`, and `.ci/databases` tests it against a server.
//!
//! ```no_run
//! let mut client = sync_postgres::Config::new("host=127.0.0.1 user=postgres")?.connect()?;
//! let mut transaction = client.transaction()?;
//! transaction.execute("INSERT INTO names VALUES ($1)", &[&"ada"])?;
//! transaction.commit()?;
//! for row in client.rows("SELECT name FROM names", &[])? {
//!     println!("{}", row?.get::<_, &str>(0));
//! }
//! # Ok::<_, sync_postgres::Error>(())
//! ```

mod client;
mod copy;
mod error;
mod session;

pub use client::{Client, Config};
pub use copy::CopyWriter;
pub use error::{Error, Result};
pub use session::{CancelToken, Session, Transaction};
pub use tokio_postgres::error::SqlState;
pub use tokio_postgres::{Notification, Row};
