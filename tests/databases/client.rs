//! The client of `examples/postgres`, against the server at `ANYEVENT_TEST_POSTGRES`.

#[path = "../common/mod.rs"]
mod common;

use std::cell::RefCell;
use std::io::{BufRead, Write};
use std::sync::mpsc;

use common::*;
use sync_postgres::{Client, Config, Session, SqlState};
use tokio_postgres::GenericClient;

tests!(
    a_query_gives_rows_or_the_servers_error,
    a_failed_connect_is_an_error,
    a_transaction_keeps_what_its_savepoints_do_not_undo,
    a_dropped_transaction_frees_its_locks_without_another_call,
    rows_are_read_one_by_one_and_can_be_left,
    copy_is_read_and_write,
    notifications_come_or_time_out,
    a_timeout_reaches_the_server_from_a_savepoint,
    a_canceller_reaches_the_server,
    a_token_cancels_from_another_thread,
    a_dropped_client_says_goodbye,
    a_destructor_can_commit,
);
lone_tests!(a_forked_child_connects_afresh);

type Outcome = std::result::Result<(), Box<dyn std::error::Error>>;

fn config() -> Config {
    let server = std::env::var("ANYEVENT_TEST_POSTGRES");
    let server = server.expect("run these tests with .ci/databases, which starts a server");
    Config::new(&format!("postgres://postgres@{server}/postgres")).unwrap()
}

fn both_runtimes() -> [Config; 2] {
    [config(), config().shared_runtime()]
}

/// Runs `test` in every context, on both kinds of runtime.
fn everywhere(test: impl Fn(Config) -> Outcome + Send + Sync + 'static) -> Result<()> {
    in_every_context(move || {
        both_runtimes().into_iter().for_each(|config| test(config).unwrap());
        Ok(())
    })
}

fn number(session: &mut Session<impl GenericClient + Sync>, query: &str) -> i32 {
    session.query(query, &[]).unwrap()[0].get(0)
}

fn numbers(client: &mut Client) -> Vec<i32> {
    let rows = client.query("SELECT n FROM numbers ORDER BY n", &[]).unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

fn with_a_table(config: &Config) -> sync_postgres::Result<Client> {
    let mut client = config.connect()?;
    client.execute("CREATE TEMPORARY TABLE numbers (n int)", &[])?;
    Ok(client)
}

/// Sees from outside what another connection is doing.
#[derive(Clone)]
struct Observer(Arc<Mutex<Client>>);

impl Observer {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(config().connect().unwrap())))
    }

    /// Waits until the backend's row in `pg_stat_activity` meets the condition, or with none, is gone.
    fn until(&self, backend: i32, condition: Option<&str>) {
        let query = "SELECT count(*)::int FROM pg_stat_activity WHERE pid =";
        let query = format!("{query} {backend} AND {}", condition.unwrap_or("true"));
        eventually(|| number(&mut self.0.lock().unwrap(), &query) == condition.is_some().into());
    }
}

const BACKEND: &str = "SELECT pg_backend_pid()";
const INSERT: &str = "INSERT INTO numbers VALUES ($1)";
const SLEEP: &str = "SELECT pg_sleep(3600)";
const IS_ASLEEP: Option<&str> = Some("wait_event = 'PgSleep'");

fn is_wait(error: &sync_postgres::Error, kind: ErrorKind) -> bool {
    matches!(error, sync_postgres::Error::Wait(error) if error.kind() == kind)
}

fn a_query_gives_rows_or_the_servers_error() -> Result<()> {
    // These move from one context to the next.
    let old = Mutex::new(both_runtimes().map(|config| config.connect().unwrap()));
    everywhere(move |config| {
        for client in old.lock().unwrap().iter_mut().chain([&mut config.connect()?]) {
            let rows =
                client.query("SELECT $1::text || n FROM generate_series(1, 2) n", &[&"n"])?;
            assert!(rows.iter().map(|row| row.get::<_, &str>(0)).eq(["n1", "n2"]));
            let error = client.query("SELECT 1 / 0", &[]).unwrap_err();
            assert_eq!(error.code(), Some(&SqlState::DIVISION_BY_ZERO));
        }
        Ok(())
    })
}

fn a_failed_connect_is_an_error() -> Result<()> {
    let silent = std::net::TcpListener::bind("127.0.0.1:0")?;
    let silent_config = Config::new(&format!("postgres://postgres@{}", silent.local_addr()?));
    let server = std::env::var("ANYEVENT_TEST_POSTGRES").unwrap();
    let refused = Config::new(&format!("postgres://nobody@{server}/postgres"));
    let (silent_config, refused) = (silent_config.unwrap().timeout(ms(5)), refused.unwrap());
    assert!(Config::new("port=x").is_err());
    in_every_context(move || {
        for runtime in [|it| it, Config::shared_runtime] {
            let late = runtime(silent_config.clone()).connect().err().unwrap();
            assert!(is_wait(&late, ErrorKind::TimedOut), "{late}");
            let refused = runtime(refused.clone()).connect().err().unwrap();
            assert_eq!(refused.code(), Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION));
        }
        Ok(())
    })
}

fn a_transaction_keeps_what_its_savepoints_do_not_undo() -> Result<()> {
    everywhere(|config| {
        let mut client = with_a_table(&config)?;
        let mut transaction = client.transaction()?;
        transaction.execute(INSERT, &[&1])?;
        let mut kept = transaction.savepoint("kept")?;
        kept.execute(INSERT, &[&2])?;
        kept.transaction()?.execute(INSERT, &[&3])?;
        kept.commit()?;
        let mut failed = transaction.savepoint("failed")?;
        failed.execute(INSERT, &[&4])?;
        failed.query("SELECT 1 / 0", &[]).unwrap_err();
        failed.rollback()?;
        transaction.commit()?;
        client.transaction()?.execute(INSERT, &[&5])?;
        assert_eq!(numbers(&mut client), [1, 2]);
        Ok(())
    })
}

fn a_dropped_transaction_frees_its_locks_without_another_call() -> Result<()> {
    let observer = Observer::new();
    everywhere(move |config| {
        let mut client = config.connect()?;
        let mut transaction = client.transaction()?;
        let backend = number(&mut transaction, BACKEND);
        observer.until(backend, Some("state = 'idle in transaction'"));
        drop(transaction);
        observer.until(backend, Some("state = 'idle'"));
        Ok(())
    })
}

fn rows_are_read_one_by_one_and_can_be_left() -> Result<()> {
    everywhere(|config| {
        let mut client = config.connect()?;
        let series = "SELECT generate_series(1, $1)";
        let value = |row: sync_postgres::Result<sync_postgres::Row>| row.unwrap().get::<_, i32>(0);
        assert!(client.rows(series, &[&2000])?.map(value).eq(1..=2000));
        assert!(client.transaction()?.rows(series, &[&20_000])?.map(value).take(2).eq([1, 2]));

        let mut halfway = client.rows("SELECT 6 / (3 - generate_series(1, 5))", &[])?;
        assert!(halfway.by_ref().take(2).map(value).eq([3, 6]));
        assert_eq!(halfway.next().unwrap().unwrap_err().code(), Some(&SqlState::DIVISION_BY_ZERO));
        Ok(())
    })
}

fn copy_is_read_and_write() -> Result<()> {
    everywhere(|config| {
        let mut client = with_a_table(&config)?;
        let mut writer = client.copy_in("COPY numbers FROM STDIN")?;
        (1..=3000).try_for_each(|n| writeln!(writer, "{n}"))?;
        assert_eq!(writer.finish()?, 3000);

        let mut unfinished = client.copy_in("COPY numbers FROM STDIN")?;
        unfinished.write_all(b"0\n").and_then(|()| unfinished.flush())?;
        drop(unfinished);
        let mut bad = client.copy_in("COPY numbers FROM STDIN")?;
        bad.write_all(b"0\nx\n")?;
        assert_eq!(bad.finish().unwrap_err().code(), Some(&SqlState::INVALID_TEXT_REPRESENTATION));

        let lines = client.copy_out("COPY numbers TO STDOUT")?.lines();
        assert!(lines.map(|line| line.unwrap().parse::<i32>().unwrap()).eq(1..=3000));
        let halfway = client.copy_out("COPY (SELECT 1 / (3 - generate_series(1, 5))) TO STDOUT")?;
        assert!(std::io::read_to_string(halfway).is_err());
        Ok(())
    })
}

fn notifications_come_or_time_out() -> Result<()> {
    let observer = Observer::new();
    everywhere(move |config| {
        let mut client = config.connect()?;
        let backend = number(&mut client, BACKEND);
        client.execute(&format!("LISTEN news_{backend}"), &[])?;
        let start = Instant::now();
        assert!(client.notification(ms(5))?.is_none() && start.elapsed() >= ms(5));

        let tell = |statement: String| observer.0.lock().unwrap().execute(&statement, &[]).unwrap();
        // One comes between calls, and one perhaps during the wait.
        tell(format!("NOTIFY news_{backend}, 'first'"));
        assert_eq!(client.notification(HOUR)?.unwrap().payload(), "first");
        let second = std::thread::scope(|scope| {
            scope.spawn(|| tell(format!("NOTIFY news_{backend}, 'second'")));
            client.notification(HOUR)
        });
        assert_eq!(second?.unwrap().payload(), "second");

        tell(format!("SELECT pg_terminate_backend({backend})"));
        assert_eq!(client.notification(HOUR).unwrap_err().code(), Some(&SqlState::ADMIN_SHUTDOWN));
        assert!(matches!(client.notification(HOUR), Err(sync_postgres::Error::Closed)));
        assert!(client.is_closed() && client.query("SELECT 1", &[]).is_err());
        Ok(())
    })
}

fn a_timeout_reaches_the_server_from_a_savepoint() -> Result<()> {
    fn attempt(config: Config) -> sync_postgres::Result<Vec<i32>> {
        let mut client = with_a_table(&config)?;
        let mut transaction = client.transaction()?;
        transaction.execute(INSERT, &[&1])?;
        let late = transaction.savepoint("slow")?.query(SLEEP, &[]).unwrap_err();
        assert!(is_wait(&late, ErrorKind::TimedOut), "{late}");
        // Without the cancel request, this would be behind the sleep.
        transaction.commit()?;
        client.rows("SELECT n FROM numbers", &[])?.map(|row| Ok(row?.get(0))).collect()
    }
    everywhere(|config| {
        // On a busy machine the other statements may time out too, and then it tries with more time.
        let attempts = (0..8).map(|doublings| attempt(config.clone().timeout(ms(50 << doublings))));
        let numbers = { attempts }.find_map(sync_postgres::Result::ok);
        assert_eq!(numbers, Some(vec![1]));
        Ok(())
    })
}

fn a_canceller_reaches_the_server() -> Result<()> {
    let observer = Observer::new();
    everywhere(move |config| {
        let canceller = Canceller::new();
        let mut client = config.cancel_on(canceller.clone()).connect()?;
        let mut transaction = client.transaction()?;
        let backend = number(&mut transaction, BACKEND);
        let cancelled = std::thread::scope(|scope| {
            scope.spawn(|| (observer.until(backend, IS_ASLEEP), canceller.cancel()));
            transaction.query(SLEEP, &[]).unwrap_err()
        });
        assert!(is_wait(&cancelled, ErrorKind::Cancelled), "{cancelled}");
        observer.until(backend, Some("state = 'idle in transaction (aborted)'"));
        Ok(())
    })
}

fn a_token_cancels_from_another_thread() -> Result<()> {
    let observer = Observer::new();
    everywhere(move |config| {
        let mut client = config.connect()?;
        let (backend, token) = (number(&mut client, BACKEND), client.cancel_token());
        let cancelled = std::thread::scope(|scope| {
            scope.spawn(|| (observer.until(backend, IS_ASLEEP), token.cancel().unwrap()));
            client.query(SLEEP, &[]).unwrap_err()
        });
        assert_eq!(cancelled.code(), Some(&SqlState::QUERY_CANCELED));
        assert_eq!(number(&mut client, BACKEND), backend);
        Ok(())
    })
}

fn a_dropped_client_says_goodbye() -> Result<()> {
    let observer = Observer::new();
    everywhere(move |config| {
        let mut client = config.connect()?;
        // The token keeps the runtime, so that it is not the runtime's end which closes the socket.
        let (backend, _token) = (number(&mut client, BACKEND), client.cancel_token());
        drop(client);
        observer.until(backend, None);
        Ok(())
    })
}

fn a_destructor_can_commit() -> Result<()> {
    /// Logs in anew too, which needs a new socket.
    struct Last(Config, Client, mpsc::Sender<Vec<i32>>);
    impl Drop for Last {
        fn drop(&mut self) {
            let mut transaction = self.1.transaction().unwrap();
            transaction.execute(INSERT, &[&1]).unwrap();
            transaction.commit().unwrap();
            self.2.send(numbers(&mut self.1)).unwrap();
            self.0.connect().unwrap().cancel_token().cancel().unwrap();
        }
    }
    thread_local!(static LAST: RefCell<Option<Last>> = const { RefCell::new(None) });
    for config in both_runtimes() {
        let (sender, committed) = mpsc::channel();
        let last = move || Last(config.clone(), with_a_table(&config).unwrap(), sender.clone());
        let in_a_fiber = last();
        // This thread-local is used before tokio's, and so is destroyed after it.
        let thread = std::thread::spawn(move || LAST.with_borrow_mut(|slot| *slot = Some(last())));
        thread.join().unwrap();
        let dropped = fiber::run(move || (in_a_fiber, Timer::after(HOUR).wait()).1.map(drop));
        assert!(dropped.now_or_never().is_none());
        assert_eq!(committed.try_iter().collect::<Vec<_>>(), [[1], [1]]);
    }
    Ok(())
}

fn a_forked_child_connects_afresh() -> Result<()> {
    for config in both_runtimes() {
        let mut parents = config.connect().unwrap();
        let backend = number(&mut parents, BACKEND);
        let Some(child) = fork() else {
            exit(|| {
                assert!(parents.is_closed());
                assert!(is_wait(&parents.query(BACKEND, &[]).unwrap_err(), ErrorKind::Closed));
                drop(parents);
                assert_ne!(number(&mut config.connect().unwrap(), BACKEND), backend);
                Ok(())
            })
        };
        succeeds(child)?;
        assert_eq!(number(&mut parents, BACKEND), backend);
    }
    Ok(())
}
