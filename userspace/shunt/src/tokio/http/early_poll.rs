//! Starts an HTTP/1.1 request's handler before hyper would.
//!
//! hyper reads the connection again before it polls a call, to learn whether the client has gone.
//! While the request's head is in use, that read allocates a new buffer of 8 KiB. Most handlers let
//! go of the head in their first poll.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use http::{Request, Version};
use hyper::body::{Body, Incoming};
use hyper::service::Service;

use super::BoxError;

/// The compiler cannot prove a task `Send` whose service fails with a bare [`BoxError`].
pub(super) struct ServiceError(BoxError);

impl From<ServiceError> for BoxError {
    fn from(error: ServiceError) -> Self {
        error.0
    }
}

pub(super) struct StartedCall<F, T> {
    future: Pin<Box<F>>,
    first_poll: Poll<Result<T, ServiceError>>,
}

/// `waker` need not be the current task's, since hyper polls the call right afterwards.
pub(super) fn call_and_poll<S: Service<Request<Incoming>, Error: Into<BoxError>>>(
    service: &S,
    request: Request<Incoming>,
    waker: &Waker,
) -> StartedCall<S::Future, S::Response> {
    // HTTP/2 gives each call a task of its own, and a body is read only after this returns.
    let can_start = request.version() != Version::HTTP_2 && request.body().is_end_stream();
    let mut call = StartedCall {
        future: Box::pin(service.call(request)),
        first_poll: Poll::Pending,
    };
    if can_start {
        call.first_poll = Pin::new(&mut call).poll(&mut Context::from_waker(waker));
    }
    call
}

impl<F, T> Unpin for StartedCall<F, T> {}

impl<F: Future<Output = Result<T, E>>, T, E: Into<BoxError>> Future for StartedCall<F, T> {
    type Output = Result<T, ServiceError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if self.first_poll.is_ready() {
            return std::mem::replace(&mut self.first_poll, Poll::Pending);
        }
        (self.future.as_mut().poll(context)).map_err(|error| ServiceError(error.into()))
    }
}
