//! A libpq connection string, in either of its forms, laid over libpq's variables.
//!
//! Errors quote nothing from the string: after a missing quote, any word may be part of a password.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::postgres::Error;

#[derive(Clone, PartialEq, Eq)]
pub struct Dsn {
    /// At least one.
    pub servers: Vec<Server>,
    pub user: String,
    pub database: String,
    pub(super) ssl_mode: SslMode,
    /// For one attempt at one server.
    pub(super) connect_timeout: Duration,
    values: Values,
    home: Option<PathBuf>,
}

impl Dsn {
    /// `variable` reads the environment.
    pub fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let uri = (text.strip_prefix("postgresql://")).or_else(|| text.strip_prefix("postgres://"));
        let mut values = Values::new();
        for (key, value) in uri.map_or_else(|| pairs(text), uri_pairs)? {
            let Some(&(key, _)) = KEYS.iter().find(|(known, _)| *known == key) else {
                let offered: Vec<_> = KEYS.iter().map(|&(key, _)| key).collect();
                return Err(Error::refusal(
                    "DSN has a keyword that tcmesh does not offer",
                    format_args!("use only {}", offered.join(", ")),
                ));
            };
            values.insert(key, value);
        }
        for &(key, name) in KEYS.iter().filter(|(_, name)| !name.is_empty()) {
            if let (false, Some(value)) = (values.contains_key(key), variable(name)) {
                values.insert(key, value);
            }
        }
        values.retain(|_, value| !value.is_empty());
        for (key, allowed) in CHOICES {
            if (values.get(key)).is_some_and(|value| !allowed.contains(&value.as_str())) {
                return Err(wrong(key, format_args!("use {}", allowed.join(" or "))));
            }
        }

        let user = values.get("user").cloned().or_else(|| variable("USER"));
        let user = user.ok_or_else(|| Error::refusal("DSN names no user", "add user=NAME"))?;
        let seconds = values.get("connect_timeout").map(|text| text.parse());
        let connect_timeout = match seconds {
            None | Some(Ok(0)) => DEFAULT_CONNECT_TIMEOUT,
            Some(Ok::<u16, _>(seconds)) => Duration::from_secs(seconds.into()),
            Some(Err(_)) => return Err(wrong("connect_timeout", "give whole seconds")),
        };
        Ok(Self {
            servers: servers(&values)?,
            database: values.get("dbname").unwrap_or(&user).clone(),
            user,
            ssl_mode: ssl_mode(&values)?,
            connect_timeout,
            values,
            home: variable("HOME").map(PathBuf::from),
        })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    /// The file that `key` names, or else `usual` under the home folder if it exists.
    pub(super) fn file(&self, key: &str, usual: &str) -> Option<PathBuf> {
        let usual = || Some(self.home.as_ref()?.join(usual)).filter(|path| path.exists());
        self.get(key).map(PathBuf::from).or_else(usual)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// A name, an address, or the folder of a Unix socket.
    pub host: String,
    /// `hostaddr`: dialled in place of the host.
    pub address: Option<String>,
    pub port: u16,
}

impl Server {
    pub(super) fn is_local(&self) -> bool {
        self.address.is_none() && self.host.starts_with('/')
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.host, self.port)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

type Values = BTreeMap<&'static str, String>;

fn ssl_mode(values: &Values) -> Result<SslMode, Error> {
    let system_roots = values.get("sslrootcert").is_some_and(|v| v == "system");
    Ok(match values.get("sslmode").map(String::as_str) {
        Some("verify-full") => SslMode::VerifyFull,
        None if system_roots => SslMode::VerifyFull,
        // Anyone can get a certificate for some name from a public CA.
        _ if system_roots => return Err(wrong("sslmode", "sslrootcert=system needs verify-full")),
        Some("disable") => SslMode::Disable,
        Some("allow") => SslMode::Allow,
        Some("prefer") | None => SslMode::Prefer,
        Some("require") => SslMode::Require,
        Some("verify-ca") => SslMode::VerifyCa,
        Some(_) => {
            let help = "use disable, allow, prefer, require, verify-ca or verify-full";
            return Err(wrong("sslmode", help));
        }
    })
}

fn servers(values: &Values) -> Result<Vec<Server>, Error> {
    let list = |key| -> Vec<_> {
        let items = values.get(key).into_iter().flat_map(|list| list.split(','));
        items.map(str::trim).collect()
    };
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    let fits = |list: &[&str]| list.is_empty() || list.len() == count;
    if !fits(&hosts) || !fits(&addresses) || !(fits(&ports) || ports.len() == 1) {
        return Err(wrong("host", "list as many hosts as addresses and ports"));
    }
    let server = |index: usize| {
        let at = |list: &[&str], index: usize| {
            let item = list.get(index).filter(|item| !item.is_empty());
            item.map(|item| (*item).to_owned())
        };
        let port = match at(&ports, if ports.len() == 1 { 0 } else { index }) {
            Some(port) => port.parse().ok().filter(|&port| port > 0),
            None => Some(DEFAULT_PORT),
        };
        let address = at(&addresses, index);
        let host = at(&hosts, index).or_else(|| address.clone());
        Ok(Server {
            host: host.unwrap_or_else(|| DEFAULT_SOCKET_FOLDER.to_owned()),
            address,
            port: port.ok_or_else(|| wrong("port", "give a number from 1 to 65535"))?,
        })
    };
    (0..count).map(server).collect()
}

/// `key=value key='a value'`, where a backslash protects the next character.
fn pairs(text: &str) -> Result<Vec<(String, String)>, Error> {
    let unreadable = || {
        Error::refusal(
            "DSN is not a connection string",
            "write host=HOST dbname=NAME user=NAME, with single quotes around a value that has blanks",
        )
    };
    let (mut pairs, mut rest) = (Vec::new(), text.trim_start());
    while !rest.is_empty() {
        let (key, after) = rest.split_once('=').ok_or_else(unreadable)?;
        let follows_blank = after.starts_with(char::is_whitespace);
        let after = after.trim_start();
        let quoted = after.strip_prefix('\'');
        let (mut value, mut chars) = (String::new(), quoted.unwrap_or(after).chars());
        loop {
            match (chars.next(), quoted.is_some()) {
                (Some('\\'), _) => value.extend(chars.next()),
                (Some('\''), true) | (Some(' ') | None, false) => break,
                (Some(c), _) => value.push(c),
                (None, true) => return Err(unreadable()),
            }
        }
        // This is the next pair, perhaps the password, and errors name the host, user and database.
        if follows_blank && quoted.is_none() && value.contains('=') {
            return Err(Error::refusal(
                "DSN has a keyword without a value",
                "give it one or leave it out, and put single quotes around a value that has =",
            ));
        }
        pairs.push((key.trim_end().to_owned(), value));
        rest = chars.as_str().trim_start();
    }
    Ok(pairs)
}

/// `user:password@host:port,host:port/dbname?key=value&key=value`, each part optional.
fn uri_pairs(text: &str) -> Result<Vec<(String, String)>, Error> {
    let unreadable = || {
        Error::refusal(
            "DSN is not a valid URI",
            "percent-encode @, /, ?, & and % in each part, or write host=HOST dbname=NAME user=NAME",
        )
    };
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    let (authority, database) = text.split_once('/').unwrap_or((text, ""));
    let (login, places) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    // What looks like the database here is more likely the end of a password.
    if database.contains('@') {
        return Err(unreadable());
    }
    let (mut hosts, mut ports) = (Vec::new(), Vec::new());
    for place in places.split(',') {
        let (host, port) = match place.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']').ok_or_else(unreadable)?,
            None => place.split_once(':').unwrap_or((place, "")),
        };
        hosts.push(host);
        ports.push(port.trim_start_matches(':'));
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    parts.retain(|(_, value)| !value.is_empty());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        parts.push(pair.split_once('=').ok_or_else(unreadable)?);
    }
    let decode = |(key, value): (&str, &str)| {
        let value = percent_decode_str(value).decode_utf8();
        Ok((key.to_owned(), value.map_err(|_| unreadable())?.into()))
    };
    parts.into_iter().map(decode).collect()
}

fn wrong(key: &str, help: impl fmt::Display) -> Error {
    Error::refusal(format_args!("{key} in DSN or its variable is wrong"), help)
}

/// Each keyword with its variable.
const KEYS: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("client_encoding", "PGCLIENTENCODING"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    // The feed looks for the primary and watches its connections anyway, so these change nothing.
    ("target_session_attrs", ""),
    ("gssencmode", ""),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
];
const CHOICES: [(&str, &[&str]); 3] = [
    ("channel_binding", &["disable", "prefer", "require"]),
    ("target_session_attrs", &["any", "read-write", "primary"]),
    ("gssencmode", &["disable", "prefer"]),
];
const DEFAULT_PORT: u16 = 5432;
pub(super) const DEFAULT_SOCKET_FOLDER: &str = "/var/run/postgresql";
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Dsn, Error> {
        Dsn::parse(text, |_| None)
    }

    #[test]
    fn both_forms_say_the_same() {
        let words = r"host = a,::1 port=1,2 user=me password='p@ \'s' dbname=d\ b sslmode=require";
        let uri = "postgres://me:p%40%20's@a:1,[::1]:2/d%20b?sslmode=require";
        let dsn = parse(words).unwrap();
        assert!(dsn == parse(uri).unwrap());
        assert_eq!(dsn.get("password"), Some("p@ 's"));
        assert_eq!((&*dsn.database, dsn.ssl_mode), ("d b", SslMode::Require));
        let servers: Vec<_> = dsn.servers.iter().map(Server::to_string).collect();
        assert_eq!(servers, ["a port 1", "::1 port 2"]);
    }

    #[test]
    fn a_value_may_hold_an_equals_sign() {
        for text in ["user=me password=a=b", "user=me password = 'a=b'"] {
            assert_eq!(parse(text).unwrap().get("password"), Some("a=b"));
        }
    }

    #[test]
    fn the_string_beats_the_variables() {
        let variable = |name: &str| ["PGHOST", "PGUSER"].contains(&name).then(|| "env".into());
        let dsn = Dsn::parse("host=own", variable).unwrap();
        assert_eq!(dsn.servers[0].to_string(), "own port 5432");
        assert_eq!((&*dsn.user, &*dsn.database), ("env", "env"));
    }

    #[test]
    fn no_error_shows_a_password() {
        for text in [
            "user=me password=a secret",
            "user=me password=a secret=b",
            "user=me password='secret",
            "user=me port= password=secret",
            "user=me dbname= password=secret",
            "user=me host= password=secret",
            "user= password=secret",
            "user =\tpassword='secret'",
            "user=me sslmode= password=secret",
            "postgres://me:secret/more@host/db",
            "postgres://me:1/secret@host/db",
            "postgres://me:1?secret@host/db",
            "mysql://me:secret@host/db?a=b",
        ] {
            let error = parse(text).err().expect(text);
            assert!(error.is_in_settings());
            assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
        }
    }
}
