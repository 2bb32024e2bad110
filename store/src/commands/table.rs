//! Every command, and `COMMAND`, from which cluster clients learn where the keys are.

use super::{Call, Outcome, Step, connection, keys, keyspace, topology};
use crate::resp::{Output, Words};

pub(super) struct Command {
    pub(super) name: &'static str,
    /// Its number of words, or minus the least.
    arity: i8,
    pub(super) kind: Kind,
    pub(super) keys: Option<Keys>,
    pub(super) run: fn(&mut Call<'_>) -> Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Read,
    Write,
    Other,
    /// Allowed before `AUTH`.
    Greeting,
}

/// Which words after the name are keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Keys {
    First,
    All,
    EveryOther,
}

impl Command {
    #[inline]
    pub(super) fn takes(&self, words: usize) -> bool {
        let least = usize::from(self.arity.unsigned_abs());
        let is_paired = self.keys != Some(Keys::EveryOther) || words % 2 == 1;
        is_paired && (words == least || self.arity < 0 && words > least)
    }

    #[inline]
    pub(super) fn keys_in<'a>(
        &self,
        words: Words<'a>,
    ) -> impl Iterator<Item = &'a [u8]> + Clone + use<'a> {
        let (count, step) = match self.keys {
            None => (0, 1),
            Some(Keys::First) => (1, 1),
            Some(Keys::All) => (words.len() - 1, 1),
            Some(Keys::EveryOther) => (words.len() / 2, 2),
        };
        (0..count).map(move |nth| words.at(1 + nth * step))
    }

    fn describe(&self, out: &mut Output) {
        out.array(10);
        out.bulk(self.name);
        out.integer(self.arity);
        out.set(1);
        out.status(match self.kind {
            Kind::Read => "readonly",
            Kind::Write => "write",
            Kind::Other => "fast",
            Kind::Greeting => "no_auth",
        });
        let first_last_step = match self.keys {
            None => [0, 0, 0],
            Some(Keys::First) => [1, 1, 1],
            Some(Keys::All) => [1, -1, 1],
            Some(Keys::EveryOther) => [1, -1, 2],
        };
        first_last_step
            .into_iter()
            .for_each(|number: i8| out.integer(number));
        // Categories, tips, key specifications and subcommands.
        (0..4).for_each(|_| out.set(0));
    }
}

#[inline]
pub(super) fn find(name: &[u8]) -> Option<&'static Command> {
    (COMMANDS.iter()).find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
}

/// Whether a command's nth word is a key.
pub(crate) fn is_key(name: &[u8], index: usize) -> bool {
    match find(name).and_then(|command| command.keys) {
        None => false,
        Some(Keys::First) => index == 1,
        Some(Keys::All) => true,
        Some(Keys::EveryOther) => index % 2 == 1,
    }
}

fn command(call: &mut Call<'_>) -> Outcome {
    let words = call.words;
    let is = |sub: &str| words.at(1).eq_ignore_ascii_case(sub.as_bytes());
    let out = &mut call.client.out;
    if words.len() == 1 || is("info") && words.len() == 2 {
        out.array(COMMANDS.len());
        COMMANDS.iter().for_each(|command| command.describe(out));
    } else if is("info") {
        out.array(words.len() - 2);
        for name in words.from(2) {
            match find(name) {
                Some(command) => command.describe(out),
                None => out.bulk_or_null(None),
            }
        }
    } else if is("count") {
        out.integer(COMMANDS.len());
    } else if is("list") {
        out.array(COMMANDS.len());
        COMMANDS.iter().for_each(|command| out.bulk(command.name));
    } else if is("docs") {
        out.map(0);
    } else {
        return call.unknown_subcommand();
    }
    Ok(Step::Done)
}

/// The most frequent come first.
#[rustfmt::skip]
static COMMANDS: &[Command] = {
    use Keys::{All, EveryOther, First};
    use Kind::{Greeting, Other, Read, Write};
    const fn row(name: &'static str, arity: i8, kind: Kind, keys: Option<Keys>, run: fn(&mut Call<'_>) -> Outcome) -> Command {
        Command { name, arity, kind, keys, run }
    }
    &[
        row("get",        2, Read,     Some(First),      keys::get),
        row("set",       -3, Write,    Some(First),      keys::set),
        row("rset",      -3, Write,    Some(First),      keys::rset),
        row("del",       -2, Write,    Some(All),        keys::del),
        row("unlink",    -2, Write,    Some(All),        keys::del),
        row("exists",    -2, Read,     Some(All),        keys::exists),
        row("mget",      -2, Read,     Some(All),        keys::mget),
        row("mset",      -3, Write,    Some(EveryOther), keys::mset),
        row("setnx",      3, Write,    Some(First),      keys::setnx),
        row("setex",      4, Write,    Some(First),      |call| keys::setex(call, 1000)),
        row("psetex",     4, Write,    Some(First),      |call| keys::setex(call, 1)),
        row("incr",       2, Write,    Some(First),      |call| keys::add(call, 1)),
        row("incrby",     3, Write,    Some(First),      |call| keys::add(call, 1)),
        row("decr",       2, Write,    Some(First),      |call| keys::add(call, -1)),
        row("decrby",     3, Write,    Some(First),      |call| keys::add(call, -1)),
        row("expire",    -3, Write,    Some(First),      |call| keys::expire(call, 1000)),
        row("pexpire",   -3, Write,    Some(First),      |call| keys::expire(call, 1)),
        row("persist",    2, Write,    Some(First),      keys::persist),
        row("ttl",        2, Read,     Some(First),      |call| keys::ttl(call, 1000)),
        row("pttl",       2, Read,     Some(First),      |call| keys::ttl(call, 1)),
        row("scan",      -2, Read,     None,             keyspace::scan),
        row("dbsize",     1, Read,     None,             keyspace::dbsize),
        row("flushall",  -1, Write,    None,             keyspace::flush),
        row("flushdb",   -1, Write,    None,             keyspace::flush),
        row("ping",      -1, Other,    None,             connection::ping),
        row("echo",       2, Other,    None,             connection::ping),
        row("auth",      -2, Greeting, None,             connection::auth),
        row("hello",     -1, Greeting, None,             connection::hello),
        row("quit",      -1, Greeting, None,             connection::quit),
        row("select",     2, Other,    None,             connection::select),
        row("client",    -2, Other,    None,             connection::client),
        row("config",    -2, Other,    None,             connection::config),
        row("readonly",   1, Other,    None,             |call| call.ok()),
        row("readwrite",  1, Other,    None,             |call| call.ok()),
        row("asking",     1, Other,    None,             |call| call.ok()),
        row("command",   -1, Other,    None,             command),
        row("cluster",   -2, Other,    None,             topology::cluster),
        row("info",      -1, Other,    None,             topology::info),
    ]
};
