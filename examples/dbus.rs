//! Lists the names on the session bus, through zbus's async API, from synchronous code.
//!
//! Without a desktop, run it under `dbus-run-session`.

#[cfg(unix)]
fn list_names() -> Result<Vec<String>, Box<dyn std::error::Error>> {
    use anyevent::await_value;
    use zbus::Connection;
    use zbus::fdo::DBusProxy;

    let connection = await_value(Connection::session())??;
    let bus = await_value(DBusProxy::new(&connection))??;
    Ok(await_value(bus.list_names())??.iter().map(ToString::to_string).collect())
}

#[cfg(not(unix))]
fn list_names() -> Result<Vec<String>, &'static str> {
    Err("this example needs Unix's session bus")
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("from main: {:?}", list_names()?);
    println!("from tokio: {:?}", tokio::runtime::Runtime::new()?.block_on(async { list_names() })?);
    Ok(())
}
