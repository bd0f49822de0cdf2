//! One program in three stages, over a C library's callback API: glibc's `getaddrinfo_a`.
//!
//! It looks up a name, and then the name that the first answer suggests.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod resolver;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod stages;

#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn main() -> anyevent::Result<()> {
    println!("callbacks: {}", stages::with_callbacks()?);
    println!("capture:   {}", stages::with_capture()?);
    println!("async:     {}", tokio::runtime::Runtime::new()?.block_on(stages::with_async())?);
    Ok(())
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn main() -> Result<(), &'static str> {
    Err("this example needs glibc")
}
