//! Runs our side of a workload on each host.

use std::task::{Context, Poll, Waker};

#[derive(Clone, Copy, PartialEq)]
pub enum On {
    Native,
    #[cfg(feature = "tokio")]
    Tokio,
    #[cfg(feature = "async-io")]
    AsyncIo,
    #[cfg(feature = "smol")]
    Smol,
}

impl On {
    pub const ALL: &[(&str, Self)] = &[
        ("anyevent", Self::Native),
        #[cfg(feature = "tokio")]
        ("anyevent on tokio", Self::Tokio),
        #[cfg(feature = "async-io")]
        ("anyevent on async-io", Self::AsyncIo),
        #[cfg(feature = "smol")]
        ("anyevent on smol", Self::Smol),
    ];

    /// Runs `work` on the host, on one thread where the host allows it, as the peers are.
    pub fn run<T>(self, work: impl Future<Output = T>) -> T {
        match self {
            Self::Native => {
                match std::pin::pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(output) => output,
                    Poll::Pending => unreachable!("`finish` blocks on the native host"),
                }
            }
            #[cfg(feature = "tokio")]
            Self::Tokio => crate::support::runtime().block_on(work),
            #[cfg(feature = "async-io")]
            Self::AsyncIo => {
                anyevent::host::set_model(anyevent::host::Model::AsyncIo).unwrap();
                async_io::block_on(work)
            }
            #[cfg(feature = "smol")]
            Self::Smol => smol::block_on(choose_smol().run(work)),
        }
    }

    /// Waits for a result. Any host is then the loop's only driver.
    pub async fn finish<T>(self, result: anyevent::CondVar<T>) -> T {
        if self == Self::Native { result.recv() } else { result.await }.unwrap()
    }
}

/// Makes a new executor the default host.
#[cfg(feature = "smol")]
pub fn choose_smol() -> std::rc::Rc<smol::LocalExecutor<'static>> {
    let executor = std::rc::Rc::new(smol::LocalExecutor::new());
    anyevent::host::set_default(anyevent::host::Smol::local_executor(&executor)).unwrap();
    executor
}
