//! reqwest, with its default pooling, against a server on loopback.

use std::io::{self, Write};
use std::net::TcpStream;

use reqwest::Client;

use crate::common::*;

#[path = "../../examples/support/http.rs"]
mod http;

tests!(
    a_client_can_be_dropped_in_every_context,
    the_clients_own_timeout_works_in_every_context,
    a_lost_server_is_a_prompt_error,
    a_body_becomes_an_iterator,
    #[cfg(anyevent_slow_tests)]
    a_long_call_is_reported_once_and_goes_on,
);
// Connections are counted where no other test can hold up the helper.
lone_tests!(
    one_connection_serves_every_context,
    a_connection_outlives_the_runtime_that_it_was_made_in,
    six_hundred_tasks_share_a_client
);

fn respond(path: &str, mut connection: &TcpStream) -> io::Result<()> {
    const HEAD: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n";
    match path.split('/').collect::<Vec<_>>()[1..] {
        ["sleep", millis] => std::thread::sleep(ms(millis.parse().unwrap())),
        // Until the client closes the connection.
        ["never"] => return io::copy(&mut connection, &mut io::sink()).map(drop),
        ["die"] => return Err(io::ErrorKind::Other.into()),
        ["die-in-the-body"] => {
            return connection.write_all(HEAD).and(Err(io::ErrorKind::Other.into()));
        }
        ["trickle"] => {
            connection.set_nodelay(true).and_then(|()| connection.write_all(HEAD))?;
            return (0..10).try_for_each(|digit| {
                std::thread::sleep(ms(1));
                connection.write_all(&[digit; 10])
            });
        }
        _ => {}
    }
    http::echo(path, connection)
}

/// The wrapper that a library would write.
#[derive(Clone)]
struct Pages {
    client: Blocking<Client>,
    server: http::Server,
}

impl Pages {
    fn new(builder: reqwest::ClientBuilder) -> Result<Self> {
        let client = Blocking::try_new(async || builder.no_proxy().build())?.unwrap();
        Ok(Self { client, server: http::Server::start(respond)? })
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.server.address)
    }

    #[track_caller]
    fn get(&self, path: &str) -> Result<reqwest::Result<String>> {
        self.client.call(async |client| client.get(self.url(path)).send().await?.text().await)
    }

    /// Fetches a page, and then lets the helper's tasks return the connection to the pool.
    fn check(&self, path: &str) -> Result<()> {
        assert_eq!(self.get(path)?.unwrap(), format!("served {path}"));
        let settle = futures::stream::iter(0..10).for_each(|_| tokio::task::yield_now());
        self.client.call(|_| tokio::spawn(settle)).map(Result::unwrap)
    }
}

fn one_connection_serves_every_context() -> Result<()> {
    let pages = Pages::new(Client::builder())?;
    let server = pages.server.clone();
    in_every_context(move || pages.check("/page"))?;
    assert_eq!(server.connections(), 1);
    Ok(())
}

fn a_connection_outlives_the_runtime_that_it_was_made_in() -> Result<()> {
    for runtime in [multi_thread(2), current_thread()] {
        let make =
            async { Pages::new(Client::builder()).and_then(|it| it.check("/in").map(|()| it)) };
        let pages = runtime.block_on(runtime.spawn(make)).unwrap()?;
        drop(runtime);
        pages.check("/after")?;
        assert_eq!(pages.server.connections(), 1);
    }
    Ok(())
}

fn a_client_can_be_dropped_in_every_context() -> Result<()> {
    in_every_context(|| {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        let url = format!("http://{}/", listener.local_addr()?);
        let closed = background::run(move || {
            let (connection, _) = listener.accept()?;
            connection.peek(&mut [0]).and_then(|_| http::echo("/", &connection))?;
            io::copy(&mut &connection, &mut io::sink())
        });
        let client = Blocking::new(async || Client::builder().no_proxy().build().unwrap())?;
        let page = client.call(async |client| client.get(url).send().await?.text().await)?;
        assert!(page.unwrap() == "served /" && !closed.is_ready());
        drop(client);
        Ok(closed.recv()?.map(drop)?)
    })
}

fn the_clients_own_timeout_works_in_every_context() -> Result<()> {
    let pages = Pages::new(Client::builder().timeout(ms(10)))?;
    in_every_context(move || {
        // `send` makes its timer at once, before anything is awaited.
        let response =
            pages.client.call(|client: &Client| client.get(pages.url("/never")).send())?;
        assert!(response.unwrap_err().is_timeout());
        let request = pages.client.get_ref().get(pages.url("/never"));
        assert!(await_value(async { request.send().await })?.unwrap_err().is_timeout());
        Ok(())
    })
}

fn a_lost_server_is_a_prompt_error() -> Result<()> {
    let pages = Pages::new(Client::builder())?;
    in_every_context(move || {
        assert!(pages.get("/die")?.is_err() && pages.get("/die-in-the-body")?.is_err());
        pages.check("/back")
    })
}

fn a_body_becomes_an_iterator() -> Result<()> {
    let pages = Pages::new(Client::builder().read_timeout(HOUR))?;
    in_every_context(move || {
        let body = || {
            let response =
                pages.client.call(|client: &Client| client.get(pages.url("/trickle")).send())?;
            Result::<_>::Ok(pages.client.wrap(response.unwrap().bytes_stream()).into_iter())
        };
        assert!(body()?.flat_map(|chunk| chunk.unwrap().unwrap()).eq((0..100).map(|n| n / 10)));
        assert_eq!(body()?.next().unwrap()?.unwrap()[0], 0);
        Ok(())
    })
}

fn six_hundred_tasks_share_a_client() -> Result<()> {
    allow_descriptors(4000);
    let (runtime, pages) = (multi_thread(2), Pages::new(Client::builder())?);
    let task = |_| {
        let pages = pages.clone();
        runtime.spawn(async move { pages.get("/sleep/50") })
    };
    for task in (0..600).map(task).collect::<Vec<_>>() {
        assert_eq!(runtime.block_on(task).unwrap()?.unwrap(), "served /sleep/50");
    }
    Ok(())
}

/// The cases run side by side, since each takes 35 seconds.
#[cfg(anyevent_slow_tests)]
fn a_long_call_is_reported_once_and_goes_on() -> Result<()> {
    const SLOW: &str = "/sleep/35000";
    type Call = fn(&Pages) -> Result<reqwest::Result<String>>;
    let plain: Call = |pages| pages.get(SLOW);
    let nested: Call = |pages| {
        pages.client.call(async |client| {
            let response = await_value(client.get(pages.url(SLOW)).send()).unwrap();
            Timer::after(ms(5)).await.unwrap();
            response?.text().await
        })
    };
    let limited: Call = |pages| {
        let get = async |client: &Client| client.get(pages.url(SLOW)).send().await?.text().await;
        pages.client.as_ref().with_wait(Wait::new().timeout(HOUR)).into_call(get)
    };
    let (starved, _hog) = without_spare_threads();
    let cases = [
        (current_thread(), plain, Some("frozen a current-thread tokio runtime for 30s")),
        (current_thread(), nested, Some("frozen a current-thread tokio runtime for 30s")),
        (current_thread(), limited, Some("frozen a current-thread tokio runtime for 30s")),
        (starved, plain, Some("without a thread for its tasks for 30s")),
        (multi_thread(1), plain, None),
    ];
    let pages = Pages::new(Client::builder())?;
    let threads = cases.map(|(runtime, call, words)| {
        let (pages, (sender, reports)) = (pages.clone(), std::sync::mpsc::channel());
        std::thread::spawn(move || {
            let task = runtime.spawn(async move {
                let start = Instant::now();
                Loop::current()?
                    .set_error_hook(move |error| _ = sender.send((error, start.elapsed())));
                call(&pages)
            });
            assert_eq!(runtime.block_on(task).unwrap()?.unwrap(), format!("served {SLOW}"));
            runtime.shutdown_background();
            let reports: Vec<_> = reports.try_iter().collect();
            assert_eq!(reports.len(), usize::from(words.is_some()), "{reports:?}");
            for ((error, after), words) in reports.into_iter().zip(words) {
                assert!(after >= secs(30) && error.location().file() == file!());
                fails::<()>(Err(error), ErrorKind::Stalled, &[words, "goes on waiting"]);
            }
            Result::<()>::Ok(())
        })
    });
    threads.into_iter().try_for_each(|thread| thread.join().unwrap())
}
