//! A mail client that changes to TLS with STARTTLS, and then pipelines its commands.
//!
//! It sends one message to a small server that it starts itself, on the loopback interface. Run it with
//! `cargo run --features net --example mail`.

#[cfg(unix)]
mod client;
#[cfg(unix)]
mod server;

#[cfg(unix)]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (sender, delivered) = anyevent::condvar();
    let server = server::Server::start(server::Manner::Honest, sender.callback())?;
    let mail = client::Mail {
        from: "postmaster@example.org",
        to: &["abuse@example.org", "nobody@example.org", "webmaster@example.org"],
        text: "Subject: Test\n\n.This line begins with a dot.",
    };
    let sending = client::send(&server.endpoint, "localhost", &server.trust, &mail);
    println!("refused: {:?}", anyevent::await_value(sending)??);
    println!("delivered over TLS: {:?}", delivered.recv()?);
    Ok(())
}

#[cfg(not(unix))]
fn main() -> Result<(), &'static str> {
    Err("this example's TLS needs a C compiler, and is built only on Unix")
}
