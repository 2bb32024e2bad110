//! Who may ask for what.
//!
//! Loopback keeps out other hosts, but neither other users nor the pages in an operator's browser.
//! So records and changes need a bearer token everywhere: a browser never adds one by itself.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::secrets::Secrets;

#[derive(Clone)]
pub(super) struct Guard {
    secrets: Arc<Secrets>,
    is_local: bool,
    /// The host in the address that the operator gave.
    own_name: Arc<str>,
}

impl Guard {
    pub(super) fn new(secrets: Arc<Secrets>, is_local: bool, address: &str) -> Self {
        let own_name = address.rsplit_once(':').map_or("", |(host, _)| host);
        Self {
            secrets,
            is_local,
            own_name: own_name.into(),
        }
    }

    /// For the whole port.
    pub(super) fn around(&self, router: Router) -> Router {
        router.layer(from_fn_with_state(self.clone(), everything))
    }

    /// For routes that show no record and change nothing.
    pub(super) fn viewers(&self, router: Router) -> Router {
        router.layer(from_fn_with_state(self.clone(), viewers))
    }

    pub(super) fn operators(&self, router: Router) -> Router {
        router.route_layer(from_fn_with_state(self.clone(), operators))
    }

    fn has_bearer(&self, headers: &HeaderMap) -> bool {
        credentials(headers, "Bearer").is_some_and(|token| self.secrets.accepts(token.as_bytes()))
    }

    /// How a browser shows the token: as the password of any user.
    fn has_password(&self, headers: &HeaderMap) -> bool {
        let pair = credentials(headers, "Basic").and_then(|text| BASE64_STANDARD.decode(text).ok());
        let pair = pair.unwrap_or_default();
        let password = pair.splitn(2, |&byte| byte == b':').nth(1);
        password.is_some_and(|password| self.secrets.accepts(password))
    }

    /// A page can have its own name resolve to loopback, and then read our answers as its own.
    fn is_own_host(&self, headers: &HeaderMap) -> bool {
        let Some(host) = headers.get(header::HOST) else {
            return true;
        };
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let host = authority.host();
            host.eq_ignore_ascii_case("localhost")
                || host.eq_ignore_ascii_case(&self.own_name)
                || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        })
    }
}

async fn everything(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    // With TLS, the browser itself notices that the name is not ours.
    let is_safe = !guard.is_local || guard.secrets.tls().is_some() || guard.is_own_host(headers);
    let mut response = match is_safe || guard.has_bearer(headers) {
        true => next.run(request).await,
        false => (StatusCode::FORBIDDEN, FOREIGN_HOST).into_response(),
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().entry(name).or_insert(value);
    }
    response
}

async fn viewers(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match guard.is_local || guard.has_bearer(headers) || guard.has_password(headers) {
        true => next.run(request).await,
        false => unauthorized("Basic realm=\"tcmesh: any user, and the token as password\""),
    }
}

async fn operators(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    if !guard.secrets.has_token() {
        return (StatusCode::FORBIDDEN, NO_TOKEN).into_response();
    }
    match guard.has_bearer(request.headers()) {
        true => next.run(request).await,
        false => unauthorized("Bearer"),
    }
}

fn credentials<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (offered, rest) = value.split_once(' ')?;
    offered.eq_ignore_ascii_case(scheme).then(|| rest.trim())
}

fn unauthorized(challenge: &'static str) -> Response {
    let challenge = [(header::WWW_AUTHENTICATE, challenge)];
    (StatusCode::UNAUTHORIZED, challenge, WRONG_TOKEN).into_response()
}

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const FOREIGN_HOST: &str =
    "the Host header does not name this monitor\n  help: use its IP address or localhost\n";
const NO_TOKEN: &str = "this needs a token, and the monitor has none\n  \
                        help: start the daemon with --monitor-token-file or TCMESH_MONITOR_TOKEN\n";
const WRONG_TOKEN: &str =
    "the monitor's token is missing or wrong\n  help: send `Authorization: Bearer TOKEN`\n";
