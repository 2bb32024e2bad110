//! GetCache's `config.xml` and `nodelist.xml`.

#[cfg(test)]
mod tests;
mod xml;

use std::io::ErrorKind;
use std::path::Path;

use self::xml::{Field, Source};
use crate::Error;

/// A node's settings, checked. Times are in seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// May be empty.
    pub name: String,
    pub host: String,
    pub port: u16,
    pub http_port: u16,
    pub internal_host: String,
    pub internal_port: u16,
    pub cleaner_due: u32,
    pub cleaner_period: u32,
    pub ping_period: u32,
    pub failure_count: u32,
    pub monitor: bool,
    /// The node list's hosts and internal ports.
    pub nodes: Vec<(String, u16)>,
    /// What is allowed but probably not meant, one line each.
    pub warnings: Vec<String>,
}

impl Config {
    /// Without `nodes`, the list is the `nodelist.xml` beside `config`, if there is one.
    pub fn load(config: &Path, nodes: Option<&Path>) -> Result<Self, Error> {
        let unreadable = |path: &Path, cause| {
            let message = format!("cannot read {}: {cause}", path.display());
            Error::usage(message, "name a file that this user may read")
        };
        let bytes = xml::read(config).map_err(|cause| unreadable(config, cause))?;
        let mut settings = Self::parse(&config.to_string_lossy(), &bytes)?;
        let beside = config.with_file_name("nodelist.xml");
        let list = nodes.unwrap_or(&beside);
        match xml::read(list) {
            Ok(bytes) => settings.add_nodes(&list.to_string_lossy(), &bytes)?,
            Err(cause) if cause.kind() == ErrorKind::NotFound && nodes.is_none() => {}
            Err(cause) => return Err(unreadable(list, cause)),
        }
        Ok(settings)
    }

    /// An element that is left out has the value of GetCache's guide.
    fn parse(file: &str, bytes: &[u8]) -> Result<Self, Error> {
        let source = Source::new(file, bytes)?;
        let document = source.parse("NodeConfiguration")?;
        let mut warnings = Vec::new();
        let fields = source.fields(document.root_element(), &CONFIG_FIELDS, &mut warnings)?;
        let host = |name| fields.get(name).map_or(Ok("localhost".into()), Field::host);
        let port = |name, usual| fields.get(name).map_or(Ok(usual), Field::port);
        let number = |name, least, usual| {
            (fields.get(name)).map_or(Ok(usual), |field| field.number(least..=MAX_NUMBER))
        };
        let config = Self {
            name: fields.get("NodeName").map_or(Ok(String::new()), name)?,
            host: host("WcfServerHost")?,
            port: port("WcfServerPortTcp", 8282)?,
            http_port: port("WcfServerPort", 9292)?,
            internal_host: host("WcfInternalServerHost")?,
            internal_port: port("WcfInternalServerPort", 1010)?,
            cleaner_due: number("CleanerServiceDueTime", 0, 60)?,
            cleaner_period: number("CleanerServicePeriod", 1, 60)?,
            ping_period: number("PingPeriod", 1, 10)?,
            failure_count: number("FailureCount", 1, 3)?,
            monitor: (fields.get("EnableRemoteMonitor")).map_or(Ok(true), Field::flag)?,
            nodes: Vec::new(),
            warnings,
        };
        let clash = fields
            .get("WcfServerPort")
            .or(fields.get("WcfServerPortTcp"));
        match clash.filter(|_| config.port == config.http_port) {
            Some(field) => Err(field.wrong("give WcfServerPort and WcfServerPortTcp a port each")),
            None => Ok(config),
        }
    }

    fn add_nodes(&mut self, file: &str, bytes: &[u8]) -> Result<(), Error> {
        let source = Source::new(file, bytes)?;
        if source.is_blank() {
            return Ok(());
        }
        let document = source.parse("ArrayOfGetCacheNode")?;
        let warnings = &mut self.warnings;
        for (_, node) in source.children(document.root_element(), &["GetCacheNode"], warnings)? {
            let fields = source.fields(node, &["NodeGuid", "Host", "ComPort"], warnings)?;
            let field = |name| {
                fields.get(name).ok_or_else(|| {
                    let help = "give each node its Host, and its WcfInternalServerPort as ComPort";
                    source.error(node, format!("this <GetCacheNode> has no <{name}>"), help)
                })
            };
            // A node proves who it is by its certificate, so its GUID is not needed.
            let entry = (field("Host")?.host()?, field("ComPort")?.port()?);
            if !self.nodes.contains(&entry) {
                self.nodes.push(entry);
            }
        }
        Ok(())
    }
}

fn name(field: &Field<'_>) -> Result<String, Error> {
    match field.text.len() <= MAX_NAME && !field.text.contains(char::is_control) {
        true => Ok(field.text.clone()),
        false => Err(field.wrong(format!("write at most {MAX_NAME} bytes, on one line"))),
    }
}

const CONFIG_FIELDS: [&str; 11] = [
    "NodeName",
    "WcfServerHost",
    "WcfServerPortTcp",
    "WcfServerPort",
    "WcfInternalServerHost",
    "WcfInternalServerPort",
    "CleanerServiceDueTime",
    "CleanerServicePeriod",
    "PingPeriod",
    "FailureCount",
    "EnableRemoteMonitor",
];
const MAX_NAME: usize = 255;
const MAX_NUMBER: u32 = 1_000_000;
