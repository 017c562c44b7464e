//! The paths, and what every request is checked for.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Response;
use axum::routing::get;

use super::body::too_large;
use super::query::Queries;
use super::request::Request;
use super::users::User;
use super::{browser, reply};
use crate::error::{Result, error};

const ALIVE: &str = "Ok.\n";

pub(super) fn router(queries: Arc<Queries>) -> Router {
    Router::new()
        .route("/", get(query).post(query))
        .route("/ping", get(ping))
        .route("/metrics", get(metrics))
        .with_state(queries)
}

fn checked(queries: &Queries, parts: &Parts) -> Result<()> {
    browser::check(parts, queries.config.hosts.as_deref())
}

fn admitted(queries: &Queries, parts: &Parts) -> Result<(Request, User)> {
    let request = checked(queries, parts).and_then(|()| Request::new(parts))?;
    let user = queries.config.users.authenticate(&request.user, &request.password)?.clone();
    Ok((request, user))
}

fn or_failure(response: Result<Response>) -> Response {
    response.unwrap_or_else(|error| reply::failure(&error))
}

async fn ping(State(queries): State<Arc<Queries>>, parts: Parts) -> Response {
    or_failure(checked(&queries, &parts).map(|()| reply::text(ALIVE)))
}

async fn metrics(State(queries): State<Arc<Queries>>, parts: Parts) -> Response {
    let render =
        queries.config.metrics.as_ref().ok_or_else(|| error!(NotFound, "this server has no metrics"));
    or_failure(admitted(&queries, &parts).and(render).map(|render| reply::text(render())))
}

async fn query(State(queries): State<Arc<Queries>>, parts: Parts, body: Body) -> Response {
    if parts.method != Method::POST && parts.uri.query().is_none() {
        return ping(State(queries), parts).await;
    }
    let most = queries.config.max_body_size;
    or_failure(match admitted(&queries, &parts) {
        Ok(_) if body.size_hint().lower() > most => {
            let mut response = reply::failure(&too_large(most));
            *response.status_mut() = StatusCode::PAYLOAD_TOO_LARGE;
            Ok(response)
        }
        Ok((request, user)) => queries.answer(request, &user, body).await,
        Err(error) => Err(error),
    })
}
