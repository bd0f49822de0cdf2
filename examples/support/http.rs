//! An HTTP server on loopback that keeps its connections open, and counts them.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Writes the response for a path. An error closes the connection.
pub type Handler = fn(&str, &TcpStream) -> io::Result<()>;

#[derive(Clone)]
pub struct Server {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
}

impl Server {
    pub fn start(handler: Handler) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let server = Self { address: listener.local_addr()?, connections: Arc::default() };
        let connections = server.connections.clone();
        std::thread::spawn(move || {
            for connection in listener.incoming().flatten() {
                connections.fetch_add(1, Ordering::SeqCst);
                std::thread::spawn(move || serve(&connection, handler));
            }
        });
        Ok(server)
    }

    /// How many it has accepted.
    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}

fn serve(connection: &TcpStream, handler: Handler) -> io::Result<()> {
    let mut lines = BufReader::new(connection).lines().map_while(Result::ok);
    while let Some(request) = lines.next() {
        lines.find(String::is_empty);
        handler(request.split(' ').nth(1).unwrap_or("/"), connection)?;
    }
    Ok(())
}

/// Answers with the path that was asked for.
pub fn echo(path: &str, mut connection: &TcpStream) -> io::Result<()> {
    let body = format!("served {path}");
    let response = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    connection.write_all(response.as_bytes())
}
