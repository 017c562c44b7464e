//! A time limit on silence. `object_store`'s own is for a whole request, which a large one on a slow link never meets.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService, ReqwestConnector,
};
use tokio::time::{Sleep, sleep, timeout};

/// The client does not show how far a request's body has got, so that is given the time that it takes at this speed.
const MIN_SENT_BYTES_PER_SECOND: f64 = 32.0 * 1024.0;

/// Makes clients that give up on a store which is silent for this long. `None` is never.
#[derive(Debug)]
pub(super) struct IdleLimit(pub Option<Duration>);

impl HttpConnector for IdleLimit {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(match self.0 {
            Some(limit) => HttpClient::new(Watched { client, limit }),
            None => client,
        })
    }
}

fn timed_out(limit: Duration) -> HttpError {
    let message = format!("the store was silent for {} ms (request_timeout_ms)", limit.as_millis());
    HttpError::new(HttpErrorKind::Timeout, io::Error::new(io::ErrorKind::TimedOut, message))
}

#[derive(Debug)]
struct Watched {
    client: HttpClient,
    limit: Duration,
}

#[async_trait]
impl HttpService for Watched {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let limit = self.limit;
        let sending =
            Duration::from_secs_f64(request.body().content_length() as f64 / MIN_SENT_BYTES_PER_SECOND);
        let answered = timeout(limit.saturating_add(sending), self.client.execute(request)).await;
        let response = answered.map_err(|_| timed_out(limit))??;
        Ok(response.map(|body| HttpResponseBody::new(WatchedBody { body, limit, silence: None })))
    }
}

struct WatchedBody {
    body: HttpResponseBody,
    limit: Duration,
    /// It runs only while the reader waits, so a slow reader is not taken for a silent store.
    silence: Option<Pin<Box<Sleep>>>,
}

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let (frame, limit) = (Pin::new(&mut self.body).poll_frame(context), self.limit);
        if frame.is_ready() {
            self.silence = None;
            return frame;
        }
        ready!(self.silence.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(context));
        Poll::Ready(Some(Err(timed_out(limit))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
