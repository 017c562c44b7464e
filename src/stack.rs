//! Room on the stack for work that recurses.

/// For work that recurses, such as planning, which must not depend on the size of the caller's stack.
pub(crate) fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    const BYTES: usize = if cfg!(debug_assertions) { 12 << 20 } else { 3 << 19 };
    stacker::maybe_grow(BYTES, 2 * BYTES, work)
}

pub(crate) fn polled_with_stack<F: Future>(work: F) -> impl Future<Output = F::Output> {
    let mut work = Box::pin(work);
    std::future::poll_fn(move |context| with_stack(|| work.as_mut().poll(context)))
}
