//! A tokio runtime that blocking threads drive, and that may be dropped inside another.

use std::io;

use tokio::runtime::Builder;

pub struct Runtime(Option<tokio::runtime::Runtime>);

impl Runtime {
    /// Its tasks run only during `block_on`, on the calling thread, which saves two wake-ups.
    pub fn without_threads() -> io::Result<Runtime> {
        Ok(Runtime(Some(Builder::new_current_thread().enable_all().build()?)))
    }

    pub fn with_threads(name: &str) -> io::Result<Runtime> {
        let mut builder = Builder::new_multi_thread();
        Ok(Runtime(Some(builder.worker_threads(2).thread_name(name).enable_all().build()?)))
    }

    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        self.0.as_ref().expect("only drop takes the runtime").block_on(future)
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
