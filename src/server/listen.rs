//! Accepts connections, and ends them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use tokio_util::sync::CancellationToken;

use super::config::Config;
use crate::error::{Result, error};

#[allow(
    deprecated,
    reason = "the other clients of this crate use ring, and a second provider would need CMake"
)]
pub(super) fn acceptor(certificates: &[u8], key: &[u8]) -> Result<TlsAcceptor> {
    let chain = CertificateDer::pem_slice_iter(certificates).collect::<Result<_, _>>();
    let chain = chain.map_err(|_| error!(Invalid, "the TLS certificates are not PEM"))?;
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| error!(Invalid, "the TLS key is not a private key in PEM"))?;
    let config = ServerConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(
        config.map_err(|cause| error!(Invalid, "the TLS certificates and key cannot be used: {cause}"))?,
    )
    .into())
}

/// A failure concerns only its client, who can see it.
async fn converse(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    router: Router,
    patience: Duration,
    stop: CancellationToken,
) {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(patience);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if stop.run_until_cancelled(&mut connection).await.is_none() {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

pub(super) async fn serve(
    listener: TcpListener,
    router: Router,
    config: &Config,
    stop: impl Future<Output = ()>,
) {
    let (mut connections, mut stop, stopping) = (JoinSet::new(), pin!(stop), CancellationToken::new());
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut stop => break,
        };
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok(_) if connections.len() >= config.max_connections as usize => {}
            Ok((stream, _)) => {
                _ = stream.set_nodelay(true);
                let (router, patience, stop, tls) =
                    (router.clone(), config.timeout, stopping.clone(), config.tls.clone());
                connections.spawn(async move {
                    let Some(tls) = tls else { return converse(stream, router, patience, stop).await };
                    if let Some(Ok(Ok(stream))) =
                        stop.run_until_cancelled(timeout(patience, tls.accept(stream))).await
                    {
                        converse(stream, router, patience, stop).await;
                    }
                });
            }
            Err(error) => {
                // Most often the process has no file descriptors left, until some connection ends.
                tracing::warn!(%error, "a connection was not accepted");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    stopping.cancel();
    _ = timeout(config.shutdown_wait, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}
