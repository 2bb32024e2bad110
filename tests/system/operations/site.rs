//! A daemon's monitor, as a client sees it.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::{Mesh, PATIENCE, wait_for};

pub const TOKEN: &str = "the-token-of-these-tests";

#[derive(Clone, Copy)]
pub struct Site(pub SocketAddr);

impl Site {
    /// Gives the daemon `name` a monitor with [`TOKEN`], and `more` arguments, from its next start on.
    pub fn plan(mesh: &mut Mesh, name: &str, more: &[&str]) {
        let file = token_file(mesh);
        save(&file, TOKEN, 0o600);
        let own = [
            "--monitor",
            "127.0.0.1:0",
            "--monitor-token-file",
            file.to_str().unwrap(),
        ];
        mesh.arguments.insert(
            name.into(),
            own.iter().chain(more).map(Into::into).collect(),
        );
    }

    pub fn of(mesh: &Mesh, name: &str) -> Self {
        Self(wait_for("the monitor's address", || {
            let log = mesh.testbed.log(name);
            log.rsplit_once("the monitor is at http://")?
                .1
                .split_once('/')?
                .0
                .parse()
                .ok()
        }))
    }

    pub fn url(self) -> String {
        format!("http://{}/", self.0)
    }

    /// Sends `line` (a method and a path) with these lines of headers, and gives the status and the body.
    pub fn send(self, line: &str, headers: &str, body: &str) -> (u16, String) {
        let length = body.len();
        let reply = self.raw(&format!(
            "{line} HTTP/1.0\r\n{headers}Content-Length: {length}\r\n\r\n{body}"
        ));
        let (head, body) = reply
            .split_once("\r\n\r\n")
            .unwrap_or_else(|| panic!("{reply:?}"));
        (head[9..12].parse().unwrap(), body.to_owned())
    }

    /// All that comes back until the monitor hangs up.
    pub fn raw(self, request: &str) -> String {
        let mut stream = TcpStream::connect(self.0).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        reply
    }

    pub fn get(self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path}"), "", "")
    }

    pub fn with_token(self, line: &str, body: &str) -> (u16, String) {
        self.send(line, &format!("Authorization: Bearer {TOKEN}\r\n"), body)
    }

    #[track_caller]
    pub fn json(self, path: &str) -> Value {
        let (status, body) = self.with_token(&format!("GET {path}"), "");
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    /// The value of one series, written as in `/metrics`.
    pub fn metric(self, series: &str) -> Option<f64> {
        let (_, text) = self.get("/metrics");
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    #[track_caller]
    pub fn await_metric(self, series: &str, holds: impl Fn(f64) -> bool) {
        wait_for(series, || self.metric(series).filter(|value| holds(*value)));
    }
}

pub fn token_file(mesh: &Mesh) -> PathBuf {
    mesh.testbed.folder().join("token")
}

/// Writes a file in one step.
pub fn save(path: &Path, text: &str, mode: u32) {
    let draft = path.with_file_name(".draft");
    fs::write(&draft, text).unwrap();
    fs::set_permissions(&draft, fs::Permissions::from_mode(mode)).unwrap();
    fs::rename(draft, path).unwrap();
}

/// A file of the repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
}

#[track_caller]
pub fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
