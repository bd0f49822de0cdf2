//! tokio-postgres and sqlx behind `Blocking`, against the server at `ANYEVENT_TEST_POSTGRES`.

#[path = "../common/mod.rs"]
mod common;

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};

use common::*;
use futures::stream::{BoxStream, FuturesUnordered};
use sqlx::Connection;
use sqlx::postgres::{PgPool, PgPoolOptions};
use tokio_postgres::{Client, NoTls};

tests!(
    one_connection_serves_every_context,
    a_connection_outlives_the_runtime_that_it_was_made_in,
    a_connection_given_to_our_spawn_serves_every_thread,
    six_hundred_tasks_share_a_connection,
    a_connection_can_be_dropped_in_every_context,
    a_borrowing_transaction_can_be_dropped_in_every_context,
    a_lost_server_is_a_prompt_error,
    a_pool_serves_every_context,
    six_hundred_tasks_share_a_default_pool,
    a_pool_and_its_transaction_can_be_dropped_in_every_context,
    rows_can_be_left_unread_in_every_context,
    a_call_that_times_out_returns_its_connection,
    a_pool_recovers_from_a_lost_server,
    logins_can_fan_out_in_every_context,
    a_plain_call_whose_logins_are_stuck_names_call_send,
);

fn server() -> SocketAddr {
    let address = std::env::var("ANYEVENT_TEST_POSTGRES");
    address.expect("run these tests with .ci/databases, which starts a server").parse().unwrap()
}

fn url(server: SocketAddr) -> String {
    format!("postgres://postgres@{server}/postgres?sslmode=disable")
}

fn client(server: SocketAddr) -> Result<Blocking<Client>> {
    let connect = async || {
        let (client, connection) = tokio_postgres::connect(&url(server), NoTls).await?;
        tokio::spawn(connection);
        Ok::<_, tokio_postgres::Error>(client)
    };
    Blocking::try_new(connect).map(Result::unwrap)
}

/// With one connection, so that one which is not given back is missed at once.
fn small_pool(server: SocketAddr) -> Result<Blocking<PgPool>> {
    let options = PgPoolOptions::new().max_connections(1);
    Blocking::try_new(async || options.connect(&url(server)).await).map(Result::unwrap)
}

/// A query for one integer, through either client.
trait Database {
    fn try_number(&self, query: &'static str) -> Result<Result<i32, String>>;

    fn number(&self, query: &'static str) -> Result<i32> {
        self.try_number(query).map(Result::unwrap)
    }

    /// Tells one connection from another.
    fn backend(&self) -> Result<i32> {
        self.number("SELECT pg_backend_pid()")
    }
}

impl Database for Blocking<Client> {
    fn try_number(&self, query: &'static str) -> Result<Result<i32, String>> {
        let row = self.call(async |client| client.query_one(query, &[]).await)?;
        Ok(row.map(|row| row.get(0)).map_err(|error| error.to_string()))
    }
}

impl Database for Blocking<PgPool> {
    fn try_number(&self, query: &'static str) -> Result<Result<i32, String>> {
        let number = self.call(async |pool| sqlx::query_scalar(query).fetch_one(pool).await)?;
        Ok(number.map_err(|error| error.to_string()))
    }
}

/// What the server says that a connection is doing, or `None` once it has gone.
fn activity(observer: &Blocking<Client>, backend: i32) -> Option<String> {
    let query = "SELECT coalesce(wait_event, '') FROM pg_stat_activity WHERE pid = $1";
    let row = observer.call(async |client| client.query_opt(query, &[&backend]).await);
    row.unwrap().unwrap().map(|row| row.get(0))
}

fn keeps_its_connection(database: impl Database + Send + Sync + 'static) -> Result<()> {
    let backend = database.backend()?;
    in_every_context(move || database.backend().map(|used| assert_eq!(used, backend)))
}

fn one_connection_serves_every_context() -> Result<()> {
    keeps_its_connection(client(server())?)
}

fn a_pool_serves_every_context() -> Result<()> {
    keeps_its_connection(small_pool(server())?)
}

fn a_connection_outlives_the_runtime_that_it_was_made_in() -> Result<()> {
    let (sender, made) = std::sync::mpsc::channel();
    in_every_context(move || {
        let (client, pool) = (client(server())?, small_pool(server())?);
        sender.send(([client.backend()?, pool.backend()?], client, pool)).unwrap();
        Ok(())
    })?;
    for (backends, client, pool) in made {
        assert_eq!([client.backend()?, pool.backend()?], backends);
    }
    Ok(())
}

fn a_connection_given_to_our_spawn_serves_every_thread() -> Result<()> {
    let connect = async || {
        let (client, connection) = tokio_postgres::connect(&url(server()), NoTls).await.unwrap();
        spawn(connection);
        client
    };
    keeps_its_connection(Blocking::new(connect)?)
}

fn six_hundred_tasks(database: impl Database + Send + Sync + 'static) -> Result<()> {
    let (runtime, database) = (multi_thread(2), Arc::new(database));
    let task = |_| {
        let database = database.clone();
        runtime.spawn(async move { database.number("SELECT 42 FROM pg_sleep(0.01)") })
    };
    for task in (0..600).map(task).collect::<Vec<_>>() {
        assert_eq!(runtime.block_on(task).unwrap()?, 42);
    }
    Ok(())
}

fn six_hundred_tasks_share_a_connection() -> Result<()> {
    six_hundred_tasks(client(server())?)
}

fn six_hundred_tasks_share_a_default_pool() -> Result<()> {
    six_hundred_tasks(Blocking::try_new(async || PgPool::connect(&url(server())).await)?.unwrap())
}

fn a_connection_can_be_dropped_in_every_context() -> Result<()> {
    let (sender, backends) = std::sync::mpsc::channel();
    in_every_context(move || client(server())?.backend().map(|it| sender.send(it).unwrap()))?;
    all_end(backends)
}

fn all_end(backends: impl IntoIterator<Item = i32>) -> Result<()> {
    let observer = client(server())?;
    backends.into_iter().for_each(|backend| eventually(|| activity(&observer, backend).is_none()));
    Ok(())
}

const CREATE: &str = "CREATE TEMPORARY TABLE numbers (n int)";
const INSERT: &str = "INSERT INTO numbers VALUES (1)";
const COUNT: &str = "SELECT count(*)::int FROM numbers";

fn a_borrowing_transaction_can_be_dropped_in_every_context() -> Result<()> {
    in_every_context(|| {
        let mut client = client(server())?;
        client.call(async |client| client.batch_execute(CREATE).await)?.unwrap();
        for (commits, count) in [(false, 0), (true, 1)] {
            let transaction = client.as_mut().try_map(async |it| it.transaction().await)?;
            let transaction = transaction.unwrap();
            assert_eq!(transaction.call(async |it| it.execute(INSERT, &[]).await)?.unwrap(), 1);
            if commits {
                transaction.into_call(async |it| it.commit().await)?.unwrap();
            } else {
                drop(transaction);
            }
            assert_eq!(client.number(COUNT)?, count);
        }
        Ok(())
    })
}

fn a_pool_and_its_transaction_can_be_dropped_in_every_context() -> Result<()> {
    let (sender, backends) = std::sync::mpsc::channel();
    in_every_context(move || {
        let pool = small_pool(server())?;
        pool.call(async |pool| sqlx::query(CREATE).execute(pool).await)?.unwrap();
        for (commits, count) in [(false, 0), (true, 1)] {
            let mut transaction = pool.wrap(pool.call(PgPool::begin)?.unwrap());
            transaction.call_mut(async |it| sqlx::query(INSERT).execute(&mut **it).await)?.unwrap();
            if commits {
                transaction.into_call(async |it| it.commit().await)?.unwrap();
            } else {
                drop(transaction);
            }
            assert_eq!(pool.number(COUNT)?, count);
        }
        pool.backend().map(|backend| sender.send(backend).unwrap())
    })?;
    all_end(backends)
}

fn rows_can_be_left_unread_in_every_context() -> Result<()> {
    const ROWS: &str = "SELECT generate_series(1, 1000)";
    fn rows(pool: &PgPool) -> BoxStream<'_, sqlx::Result<i32>> {
        sqlx::query_scalar(ROWS).fetch(pool)
    }
    let (pool, client) = (small_pool(server())?, client(server())?);
    let number = |row: Result<sqlx::Result<i32>>| row.unwrap().unwrap();
    // The plain adapter, on a thread that has no runtime.
    assert!(blocking_iter(rows(pool.get_ref())).take(1).map(number).eq([1]));
    in_every_context(move || {
        assert!(pool.wrap(rows(pool.get_ref())).into_iter().take(1).map(number).eq([1]));
        assert!(pool.wrap(rows(pool.get_ref())).into_iter().map(number).eq(1..=1000));
        let rows = client.call(async |client| client.query_raw(ROWS, [0; 0]).await)?.unwrap();
        assert_eq!(client.wrap(rows).into_iter().next().unwrap()?.unwrap().get::<_, i32>(0), 1);
        client.backend().map(drop)
    })
}

fn a_call_that_times_out_returns_its_connection() -> Result<()> {
    let pool = small_pool(server())?;
    in_every_context(move || {
        let holds_it = async |pool: &PgPool| {
            let _connection = pool.acquire().await;
            std::future::pending::<()>().await;
        };
        let late = pool.as_ref().with_wait(Wait::new().timeout(ms(20))).into_call(holds_it);
        assert_eq!(late.unwrap_err().kind(), ErrorKind::TimedOut);
        pool.backend().map(drop)
    })
}

/// Stands between the clients and the server, so that a test can take the server away.
struct Relay {
    address: SocketAddr,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl Relay {
    fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let relay = Self { address: listener.local_addr()?, connections: Arc::default() };
        let connections = relay.connections.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                connections.lock().unwrap().push(near.try_clone().unwrap());
                let far = TcpStream::connect(server()).unwrap();
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    std::thread::spawn(move || std::io::copy(&mut from, &mut to));
                }
            }
        });
        Ok(relay)
    }

    /// Has `database` run a query of an hour, and cuts it off once the server is working on that.
    fn cut_off(&self, observer: &Blocking<Client>, database: &impl Database) -> Result<()> {
        let backend = database.backend()?;
        let cut = || {
            eventually(|| activity(observer, backend).as_deref() == Some("PgSleep"));
            let mut connections = self.connections.lock().unwrap();
            connections.drain(..).for_each(|it| _ = it.shutdown(Shutdown::Both));
        };
        let answer = std::thread::scope(|scope| {
            scope.spawn(cut);
            database.try_number("SELECT 1 FROM pg_sleep(3600)")
        });
        answer?.unwrap_err();
        let end = "SELECT pg_terminate_backend($1)";
        observer.call(async |client| client.execute(end, &[&backend]).await)?.unwrap();
        Ok(())
    }
}

fn a_lost_server_is_a_prompt_error() -> Result<()> {
    let (relay, observer) = (Relay::start()?, client(server())?);
    in_every_context(move || {
        let client = client(relay.address)?;
        relay.cut_off(&observer, &client)?;
        assert_eq!(client.try_number("SELECT 1")?, Err("connection closed".into()));
        Ok(())
    })
}

fn a_pool_recovers_from_a_lost_server() -> Result<()> {
    let (relay, observer) = (Relay::start()?, client(server())?);
    let pool = small_pool(relay.address)?;
    in_every_context(move || {
        relay.cut_off(&observer, &pool)?;
        pool.number("SELECT 1").map(|number| assert_eq!(number, 1))
    })
}

/// sqlx yields while it hashes the password.
async fn login() {
    let url = format!("postgres://scram:secret@{}/postgres?sslmode=disable", server());
    sqlx::PgConnection::connect(&url).await.unwrap().close().await.unwrap();
}

async fn logins() -> usize {
    (0..2).map(|_| login()).collect::<FuturesUnordered<_>>().count().await
}

/// With so many, `join_all` gives each a waker of its own.
async fn many_logins() -> usize {
    futures::future::join_all((0..31).map(|_| login())).await.len()
}

fn logins_can_fan_out_in_every_context() -> Result<()> {
    let wrappers = [Blocking::new(async || ())?, dedicated()];
    in_every_context(move || {
        wrappers.iter().try_for_each(|it| it.call_send(|()| logins()).map(|it| assert_eq!(it, 2)))
    })
}

fn a_plain_call_whose_logins_are_stuck_names_call_send() -> Result<()> {
    let wrapper = Blocking::new(async || ())?;
    current_thread().block_on(async {
        let stuck = wrapper.call(|_| many_logins()).unwrap_err();
        assert!(
            stuck.kind() == ErrorKind::Stalled && stuck.to_string().contains("call_send"),
            "{stuck}"
        );
        wrapper.call_send(|()| many_logins()).map(|count| assert_eq!(count, 31))
    })
}
