//! What clients send on connecting.

use super::topology::REDIS_VERSION;
use super::{Call, Outcome, SYNTAX, Step, glob};
use crate::limits::{MAX_CLIENTS, MAX_KEY, MAX_VALUE};

pub(super) fn ping(call: &mut Call<'_>) -> Outcome {
    match call.words.len() {
        1 => call.client.out.status("PONG"),
        2 => call.client.out.bulk(call.words.at(1)),
        _ => return Err("ERR wrong number of arguments for 'ping' command"),
    }
    Ok(Step::Done)
}

pub(super) fn auth(call: &mut Call<'_>) -> Outcome {
    match call.words.len() {
        2 if call.store.password.is_none() => {
            return Err("ERR AUTH <password> called without any password configured");
        }
        2 => log_in(call, b"default", call.words.at(1))?,
        3 => log_in(call, call.words.at(1), call.words.at(2))?,
        _ => return Err(SYNTAX),
    }
    call.ok()
}

pub(super) fn hello(call: &mut Call<'_>) -> Outcome {
    let words = call.words;
    let is_resp3 = match words.at(1) {
        _ if words.len() == 1 => call.client.out.is_resp3,
        b"2" => false,
        b"3" => true,
        _ => return Err("NOPROTO unsupported protocol version"),
    };
    let (mut index, mut name) = (2, None);
    while index < words.len() {
        if call.is(index, "auth") && index + 2 < words.len() {
            log_in(call, words.at(index + 1), words.at(index + 2))?;
            index += 3;
        } else if call.is(index, "setname") && index + 1 < words.len() {
            name = Some(words.at(index + 1));
            index += 2;
        } else {
            return Err(SYNTAX);
        }
    }
    if !call.client.is_trusted {
        return Err("NOAUTH Authentication required. Send HELLO 3 AUTH default PASSWORD");
    }
    name.map_or(Ok(()), |name| set_name(call, name))?;

    let out = &mut call.client.out;
    out.is_resp3 = is_resp3;
    out.map(7);
    for word in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        out.bulk(word);
    }
    out.integer(2 + u8::from(is_resp3));
    out.bulk("id");
    out.integer(call.client.number);
    for word in ["mode", "cluster", "role", "master", "modules"] {
        out.bulk(word);
    }
    out.array(0);
    Ok(Step::Done)
}

pub(super) fn quit(call: &mut Call<'_>) -> Outcome {
    call.client.out.ok();
    Ok(Step::Quit)
}

pub(super) fn select(call: &mut Call<'_>) -> Outcome {
    match call.words.at(1) {
        b"0" => call.ok(),
        _ => Err("ERR SELECT is not allowed in cluster mode"),
    }
}

pub(super) fn client(call: &mut Call<'_>) -> Outcome {
    match (&*call.words.at(1).to_ascii_lowercase(), call.words.len()) {
        (b"setname", 3) => set_name(call, call.words.at(2)).and_then(|()| call.ok()),
        (b"getname", 2) => {
            call.client.out.bulk_or_null(call.client.name.as_deref());
            Ok(Step::Done)
        }
        (b"id", 2) => call.integer(call.client.number),
        (b"setinfo", 4) => call.ok(),
        _ => call.unknown_subcommand(),
    }
}

/// Tools ask for a few settings before they start.
pub(super) fn config(call: &mut Call<'_>) -> Outcome {
    if !call.is(1, "get") || call.words.len() < 3 {
        return call.unknown_subcommand();
    }
    let settings = [
        ("save", String::new()),
        ("appendonly", "no".into()),
        ("databases", "1".into()),
        ("timeout", "0".into()),
        ("maxclients", MAX_CLIENTS.to_string()),
        ("maxmemory", call.store.memory.to_string()),
        ("proto-max-bulk-len", MAX_VALUE.to_string()),
    ];
    let patterns = call
        .words
        .from(2)
        .filter(|pattern| pattern.len() <= MAX_KEY);
    let is_asked =
        |name: &str| (patterns.clone()).any(|pattern| glob::matches(pattern, name.as_bytes()));
    let asked: Vec<_> = settings.iter().filter(|(name, _)| is_asked(name)).collect();
    call.client.out.map(asked.len());
    for (name, value) in asked {
        call.client.out.bulk(name);
        call.client.out.bulk(value);
    }
    Ok(Step::Done)
}

fn log_in(call: &mut Call<'_>, user: &[u8], password: &[u8]) -> Result<(), &'static str> {
    let fits = (call.store.password.as_ref()).is_none_or(|own| own.is(password));
    if !fits || user != b"default" {
        return Err("WRONGPASS invalid username-password pair or user is disabled.");
    }
    call.client.is_trusted = true;
    Ok(())
}

fn set_name(call: &mut Call<'_>, name: &[u8]) -> Result<(), &'static str> {
    if name.len() > MAX_KEY || !name.iter().all(u8::is_ascii_graphic) {
        return Err("ERR Client names cannot contain spaces, newlines or special characters.");
    }
    call.client.name = (!name.is_empty()).then(|| name.to_vec());
    Ok(())
}
