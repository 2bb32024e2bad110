//! The monitor's routes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post, put};
use axum::{Json, Router};
use serde_json::json;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::guard::Guard;
use crate::console::{self, Console};
use crate::robots::{Robots, Schedule};
use crate::{Backend, Error, Health, Snapshot};

pub(super) fn router(shared: Shared, guard: &Guard) -> Router {
    let shared = Arc::new(shared);
    let open = Router::new()
        .route(
            "/",
            asset(
                "text/html; charset=utf-8",
                include_str!("../../dashboard/index.html"),
            ),
        )
        .route(
            "/dashboard.css",
            asset("text/css", include_str!("../../dashboard/dashboard.css")),
        )
        .route(
            "/dashboard.js",
            asset(SCRIPT, include_str!("../../dashboard/dashboard.js")),
        )
        .route(
            "/drawing.js",
            asset(SCRIPT, include_str!("../../dashboard/drawing.js")),
        )
        .route(
            "/icon.svg",
            asset("image/svg+xml", include_str!("../../dashboard/icon.svg")),
        )
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthz))
        .route("/readyz", get(readyz))
        .route("/api/status", get(status))
        .route("/api/view", get(view))
        .fallback((StatusCode::NOT_FOUND, "there is no such route\n"))
        .with_state(shared.clone());
    let closed = Router::new()
        .route(console::ROUTE, post(command))
        .route("/api/robots", get(robots))
        .route("/api/robots/{name}", put(upload).delete(remove))
        .with_state(shared);
    guard.viewers(open).merge(guard.operators(closed))
}

pub(super) struct Shared {
    backend: Arc<dyn Backend>,
    robots: Option<Robots>,
    upload: bool,
    patience: Duration,
    health: Flight<Health>,
    snapshot: Flight<Result<Arc<Snapshot>, Error>>,
    commands: Arc<Semaphore>,
}

impl Shared {
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        robots: Option<Robots>,
        upload: bool,
        patience: Duration,
    ) -> Self {
        Self {
            backend,
            robots,
            upload,
            patience,
            health: Flight(Arc::default()),
            snapshot: Flight(Arc::default()),
            commands: Arc::new(Semaphore::new(MAX_COMMANDS)),
        }
    }

    async fn health(&self) -> Result<Health, Refusal> {
        let backend = self.backend.clone();
        self.health.join(move || backend.health()).await
    }

    async fn snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        let backend = self.backend.clone();
        let take = move || backend.snapshot().map(Arc::new);
        Ok(self.snapshot.join(take).await??)
    }

    /// Reads a body and runs `work` on it. The turn comes first, so few bodies are held at once.
    async fn operate<T: Send + 'static>(
        &self,
        body: Body,
        limit: usize,
        work: impl FnOnce(Bytes) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let too_long = || {
            let text = format!("the body is cut short, or longer than {limit} bytes");
            Refusal(StatusCode::PAYLOAD_TOO_LARGE, text)
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(too_long());
        }
        let turn = timeout(MAX_WAIT, self.commands.clone().acquire_owned()).await;
        let turn = turn.map_err(|_| Refusal::busy())?;
        let bytes = timeout(self.patience, axum::body::to_bytes(body, limit))
            .await
            .map_err(|_| {
                Refusal(
                    StatusCode::REQUEST_TIMEOUT,
                    "the body came too slowly".into(),
                )
            })?
            .map_err(|_| too_long())?;
        let done = spawn_blocking(move || (work(bytes), turn).0).await;
        Ok(done.map_err(|_| Refusal::busy())??)
    }

    fn uploads(&self) -> Result<Robots, Refusal> {
        self.robots.clone().filter(|_| self.upload).ok_or_else(|| {
            let text =
                "uploading robots is switched off\n  help: start the daemon with --robot-upload";
            Refusal(StatusCode::FORBIDDEN, text.into())
        })
    }
}

/// One blocking call at a time. Its result serves all who asked before it began.
struct Flight<T>(Arc<Mutex<Option<(Instant, T)>>>);

impl<T: Clone + Send + 'static> Flight<T> {
    async fn join(&self, call: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
        let asked = Instant::now();
        let answer = async {
            let mut last = self.0.clone().lock_owned().await;
            if let Some((_, value)) = last.as_ref().filter(|(begun, _)| *begun >= asked) {
                return Some(value.clone());
            }
            // The lock goes with the call, so a client that hangs up starts no second one.
            let call = move || last.insert((Instant::now(), call())).1.clone();
            spawn_blocking(call).await.ok()
        };
        let answer = timeout(MAX_WAIT, answer).await;
        answer.ok().flatten().ok_or_else(Refusal::busy)
    }
}

type Site = State<Arc<Shared>>;

async fn healthz(State(shared): Site) -> Result<&'static str, Refusal> {
    match shared.health().await? {
        Health::Ready | Health::NotReady(_) => Ok("ok\n"),
        Health::Stuck(why) => Err(Error::Failed(why).into()),
    }
}

async fn readyz(State(shared): Site) -> Result<&'static str, Refusal> {
    match shared.health().await? {
        Health::Ready => Ok("ready\n"),
        Health::NotReady(why) | Health::Stuck(why) => Err(Error::Failed(why).into()),
    }
}

async fn status(State(shared): Site) -> Result<Response, Refusal> {
    Ok(Json(&shared.snapshot().await?.status).into_response())
}

async fn metrics(State(shared): Site) -> Result<Response, Refusal> {
    let mut metrics = shared.snapshot().await?.metrics.clone();
    metrics
        .gauge(
            "tcmesh_build_info",
            "Always 1; the label gives the release.",
        )
        .add(&[("version", VERSION)], 1.0);
    if let Some(latency) = shared.backend.latency() {
        latency.write(&mut metrics);
    }
    if let Some(robots) = &shared.robots {
        robots.write_metrics(&mut metrics);
    }
    let kind = [(
        header::CONTENT_TYPE,
        "text/plain; version=0.0.4; charset=utf-8",
    )];
    Ok((kind, metrics.to_string()).into_response())
}

/// What a robot said may quote a record, so that stays behind the token.
async fn view(State(shared): Site) -> Result<Response, Refusal> {
    let latency = shared.backend.latency();
    let mut robots = shared.robots.as_ref().map(Robots::list).unwrap_or_default();
    robots.iter_mut().for_each(|robot| robot.detail.clear());
    let body = json!({
        "version": VERSION,
        "view": shared.snapshot().await?.view,
        "latency": latency.map(|latency| json!({"title": latency.title, "seconds": latency.history()})),
        "robots": robots,
    });
    Ok(Json(body).into_response())
}

async fn command(State(shared): Site, body: Body) -> Result<Response, Refusal> {
    let console = Console::new(shared.backend.clone(), shared.robots.clone());
    let run = move |bytes: Bytes| {
        let request = serde_json::from_slice(&bytes).map_err(|cause| {
            Error::Usage(format!(
                "the body is no command: {cause}\n  help: send {{\"line\": \"count\"}}"
            ))
        })?;
        Ok(console.run(&request))
    };
    Ok(Json(shared.operate(body, MAX_COMMAND_BYTES, run).await?).into_response())
}

async fn robots(State(shared): Site) -> Response {
    Json(shared.robots.as_ref().map(Robots::list).unwrap_or_default()).into_response()
}

async fn upload(
    State(shared): Site,
    Path(name): Path<String>,
    Query(words): Query<Vec<(String, String)>>,
    body: Body,
) -> Result<StatusCode, Refusal> {
    let robots = shared.uploads()?;
    let pairs = words.iter().map(|(key, value)| (&**key, &**value));
    let schedule = (!words.is_empty()).then(|| Schedule::from_pairs(pairs));
    let schedule = schedule.transpose().map_err(Error::Usage)?;
    let install = move |program: Bytes| robots.install(&name, &program, schedule);
    shared.operate(body, MAX_ROBOT_BYTES, install).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn remove(State(shared): Site, Path(name): Path<String>) -> Result<StatusCode, Refusal> {
    let robots = shared.uploads()?;
    let remove = move |_| robots.remove(&name);
    match shared.operate(Body::empty(), 0, remove).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Refusal(
            StatusCode::NOT_FOUND,
            "there is no such robot".into(),
        )),
    }
}

fn asset(kind: &'static str, text: &'static str) -> MethodRouter<Arc<Shared>> {
    get(([(header::CONTENT_TYPE, kind)], text))
}

struct Refusal(StatusCode, String);

impl Refusal {
    fn busy() -> Self {
        Error::Failed("the daemon gave no answer in time".into()).into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Usage(text) => Self(StatusCode::BAD_REQUEST, text),
            other => Self(StatusCode::SERVICE_UNAVAILABLE, other.to_string()),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, self.1 + "\n").into_response()
    }
}

const VERSION: &str = env!("CARGO_PKG_VERSION");
const SCRIPT: &str = "text/javascript; charset=utf-8";
const MAX_COMMANDS: usize = 4;
const MAX_COMMAND_BYTES: usize = 1 << 20;
const MAX_ROBOT_BYTES: usize = 16 << 20;
const MAX_WAIT: Duration = Duration::from_secs(20);
