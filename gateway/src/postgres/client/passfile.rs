//! libpq's password file. It is read for each connection, so a password can change without a restart.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::dsn::{DEFAULT_SOCKET_FOLDER, Dsn, Server};
use crate::postgres::Error;

/// The password for `server`, which has asked for one.
pub(super) fn password(dsn: &Dsn, server: &Server) -> Result<Vec<u8>, Error> {
    if let Some(password) = dsn.get("password") {
        return Ok(password.into());
    }
    let host = match server.host.as_str() {
        DEFAULT_SOCKET_FOLDER => "localhost",
        host => host,
    };
    let wanted = [host, &server.port.to_string(), &dsn.database, &dsn.user];
    let file = dsn.file("passfile", ".pgpass");
    let text = file.map(|path| read_private(&path)).transpose()?;
    text.and_then(|text| find(&text, wanted)).ok_or_else(|| {
        Error::refusal(
            "the server asks for a password, and there is none",
            format_args!(
                "add {}:PASSWORD to ~/.pgpass or to the file that PGPASSFILE names, or set PGPASSWORD",
                wanted.join(":")
            ),
        )
    })
}

fn read_private(path: &Path) -> Result<Vec<u8>, Error> {
    let unreadable = |cause| {
        let message = format!("cannot read the password file {}: {cause}", path.display());
        Error::refusal(message, "name a file that this user may read")
    };
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() || metadata.permissions().mode() & 0o077 != 0 {
        return Err(Error::refusal(
            format_args!("{} is not a private, plain file", path.display()),
            format_args!("run chmod 600 {}", path.display()),
        ));
    }
    let mut text = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut text));
    read.map(|_| text).map_err(unreadable)
}

/// The first line of `host:port:database:user:password` that matches. `*` matches anything.
fn find(text: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    text.split(|&byte| byte == b'\n').find_map(|line| {
        let mut rest = line.strip_suffix(b"\r").unwrap_or(line);
        for wanted in wanted {
            let any = rest.starts_with(b"*:");
            if field(&mut rest) != wanted.as_bytes() && !any {
                return None;
            }
        }
        Some(field(&mut rest)).filter(|password| !password.is_empty())
    })
}

fn field(rest: &mut &[u8]) -> Vec<u8> {
    let mut value = Vec::new();
    loop {
        match rest.split_off_first() {
            None | Some(b':') => return value,
            Some(b'\\') => value.push(*rest.split_off_first().unwrap_or(&b'\\')),
            Some(&byte) => value.push(byte),
        }
    }
}

const MAX_BYTES: u64 = 1 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_wins() {
        let text = b"#db:1:d:me:old\ndb:2:*:*:other\n\\*:1:d:me:star\ndb:*:d:me:a\\:b\\\\\r\n*:*:*:me:any\n";
        let found = |host, user| find(text, [host, "1", "d", user]);
        assert_eq!(found("db", "me").unwrap(), b"a:b\\");
        assert_eq!(found("far", "me").unwrap(), b"any");
        assert_eq!(found("db", "you"), None);
    }
}
