//! Redis and NATS as carriers of invalidations: real servers, TLS on every hop.
//!
//! The clients are blocking and speak just enough of each protocol, which is the least that they
//! can cost. A listener only counts keys, where a tcmesh node also applies them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::host::{Process, wait_for};
use crate::work::KEY_LEN;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Redis,
    Nats,
}

/// Servers, listeners that answer after every `window` keys, and the client that publishes to them.
pub struct Broker {
    pub client: Client,
    listeners: Vec<Process>,
    _servers: Vec<Process>,
    _folder: TempDir,
}

impl Broker {
    /// With two servers, the listeners are on the second.
    pub fn start(kind: Kind, servers: usize, listeners: usize, window: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let made =
            rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
        std::fs::write(folder.path().join("cert.pem"), made.cert.pem()).unwrap();
        std::fs::write(
            folder.path().join("key.pem"),
            made.signing_key.serialize_pem(),
        )
        .unwrap();
        let sockets: Vec<_> = (0..servers * 2)
            .map(|_| TcpListener::bind("127.0.0.1:0").unwrap())
            .collect();
        let ports: Vec<_> = sockets
            .into_iter()
            .map(|socket| socket.local_addr().unwrap().port())
            .collect();
        let (ports, routes) = ports.split_at(servers);
        let servers = (0..servers)
            .map(|nth| server(kind, folder.path(), ports[nth], routes, nth))
            .collect();
        let mut client = Client::connect(kind, ports[0], folder.path(), "done");
        let listen = |_| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args([LISTENER, if kind == Kind::Redis { "redis" } else { "nats" }]);
            command
                .args([ports[ports.len() - 1].to_string(), window.to_string()])
                .arg(folder.path());
            Process::start(command.stderr(Stdio::null()))
        };
        let listeners: Vec<_> = (0..listeners).map(listen).collect();
        client.greet(listeners.len());
        Self {
            client,
            listeners,
            _servers: servers,
            _folder: folder,
        }
    }

    /// Waits until every listener has answered for one more window.
    pub fn wait(&mut self) {
        let mut answers = 0;
        while answers < self.listeners.len() {
            answers += usize::from(self.client.next().unwrap() == b"ok");
        }
    }
}

fn server(kind: Kind, folder: &Path, port: u16, routes: &[u16], nth: usize) -> Process {
    let mut command = Command::new(if kind == Kind::Redis {
        "redis-server"
    } else {
        "nats-server"
    });
    if kind == Kind::Redis {
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            "0",
            "--tls-port",
            &port.to_string(),
            "--save",
            "",
        ]);
        command.args([
            "--tls-cert-file",
            "cert.pem",
            "--tls-key-file",
            "key.pem",
            "--tls-auth-clients",
            "no",
        ]);
        command.args(["--client-output-buffer-limit", "pubsub 0 0 0"]);
    } else {
        let tls = r#"cert_file: "cert.pem", key_file: "key.pem""#;
        let mut text = format!("listen: \"127.0.0.1:{port}\"\ntls {{ {tls} }}\n");
        if routes.len() > 1 {
            let (own, first) = (routes[nth], routes[0]);
            text += &format!(
                "cluster {{ name: bench, listen: \"127.0.0.1:{own}\", routes: [\"nats://127.0.0.1:{first}\"], \
                 tls {{ {tls}, ca_file: \"cert.pem\" }} }}\n"
            );
        }
        std::fs::write(folder.join(format!("{nth}.conf")), text).unwrap();
        command.args(["-c", &format!("{nth}.conf")]);
    }
    Process::start(
        command
            .current_dir(folder)
            .stdout(Stdio::null())
            .stderr(Stdio::null()),
    )
}

/// The listener's process. It ends with its server.
pub fn listen(arguments: &[&str]) -> ExitCode {
    let &[kind, port, window, folder] = arguments else {
        return ExitCode::FAILURE;
    };
    let kind = if kind == "redis" {
        Kind::Redis
    } else {
        Kind::Nats
    };
    let (window, mut keys) = (window.parse::<usize>().unwrap(), 0);
    let mut client = Client::connect(kind, port.parse().unwrap(), folder.as_ref(), "keys");
    while let Ok(message) = client.next() {
        keys += message.len() / KEY_LEN;
        if message.len() < KEY_LEN {
            client.publish("done", std::process::id().to_string().as_bytes());
        } else if keys % window == 0 {
            client.publish("done", b"ok");
        } else {
            continue;
        }
        client.flush();
    }
    ExitCode::SUCCESS
}

pub struct Client {
    kind: Kind,
    stream: BufReader<StreamOwned<ClientConnection, TcpStream>>,
    outgoing: Vec<u8>,
    line: Vec<u8>,
    message: Vec<u8>,
}

impl Client {
    fn connect(kind: Kind, port: u16, folder: &Path, subject: &str) -> Self {
        let socket = wait_for("the server", || {
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        socket.set_nodelay(true).unwrap();
        if kind == Kind::Nats {
            BufReader::new(&socket)
                .read_line(&mut String::new())
                .unwrap();
        }
        let mut roots = RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap())
            .unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
        let tls = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let hello = match kind {
            // With RESP3 one connection both publishes and subscribes.
            Kind::Redis => format!("HELLO 3\r\nSUBSCRIBE {subject}\r\n"),
            Kind::Nats => {
                format!("CONNECT {{\"verbose\":false,\"pedantic\":false}}\r\nSUB {subject} 1\r\n")
            }
        };
        let stream = BufReader::with_capacity(BUFFER, StreamOwned::new(tls, socket));
        let mut client = Self {
            kind,
            stream,
            outgoing: hello.into_bytes(),
            line: Vec::new(),
            message: Vec::new(),
        };
        client.flush();
        client
    }

    /// Calls until this many listeners have answered.
    fn greet(&mut self, listeners: usize) {
        let mut heard = std::collections::BTreeSet::new();
        self.patience(Duration::from_millis(100));
        wait_for("the listeners", || {
            self.publish("keys", b"hello");
            self.flush();
            while let Ok(name) = self.next() {
                heard.insert(name.to_vec());
            }
            (heard.len() == listeners).then_some(())
        });
        self.patience(Duration::from_secs(60));
    }

    fn patience(&mut self, limit: Duration) {
        self.stream
            .get_ref()
            .sock
            .set_read_timeout(Some(limit))
            .unwrap();
    }

    /// Leaves when the buffer is full, or at `flush`.
    pub fn publish(&mut self, subject: &str, payload: &[u8]) {
        let len = payload.len();
        match self.kind {
            Kind::Redis => write!(
                self.outgoing,
                "*3\r\n$7\r\nPUBLISH\r\n$4\r\n{subject}\r\n${len}\r\n"
            ),
            Kind::Nats => write!(self.outgoing, "PUB {subject} {len}\r\n"),
        }
        .unwrap();
        self.outgoing.extend_from_slice(payload);
        self.outgoing.extend_from_slice(b"\r\n");
        if self.outgoing.len() >= BUFFER {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        let stream = self.stream.get_mut();
        stream
            .write_all(&self.outgoing)
            .and_then(|()| stream.flush())
            .unwrap();
        self.outgoing.clear();
    }

    /// The next message, passing over everything else.
    fn next(&mut self) -> std::io::Result<&[u8]> {
        loop {
            let line = self.read_line()?;
            if line == b"message" {
                (0..3).try_for_each(|_| self.read_line().map(drop))?;
                break;
            } else if line.starts_with(b"MSG ") {
                break;
            } else if line == b"PING" {
                self.outgoing.extend_from_slice(b"PONG\r\n");
                self.flush();
            }
        }
        let digits = self
            .line
            .rsplit(|byte| !byte.is_ascii_digit())
            .nth(2)
            .unwrap();
        let len = digits
            .iter()
            .fold(0, |len, digit| len * 10 + usize::from(digit - b'0'));
        self.message.resize(len + 2, 0);
        self.stream.read_exact(&mut self.message)?;
        Ok(&self.message[..len])
    }

    fn read_line(&mut self) -> std::io::Result<&[u8]> {
        self.line.clear();
        self.stream.read_until(b'\n', &mut self.line)?;
        self.line
            .strip_suffix(b"\r\n")
            .ok_or_else(|| std::io::ErrorKind::UnexpectedEof.into())
    }
}

pub const LISTENER: &str = "--broker-listener";
const BUFFER: usize = 64 * 1024;
