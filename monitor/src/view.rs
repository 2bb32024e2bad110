//! What the dashboard draws. Every string is shown as text. The form may change in any release.

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
pub struct View {
    pub name: String,
    /// What kind of daemon this is, and where: `agent in domain seoul`.
    pub role: String,
    pub condition: Condition,
    /// One sentence on how it is doing.
    pub headline: String,
    /// A few figures, as label and value.
    pub facts: Vec<(&'static str, String)>,
    pub warnings: Vec<String>,
    /// Boxes of the drawing, this daemon's first.
    pub groups: Vec<Group>,
    pub links: Vec<Link>,
    pub bars: Bars,
    pub caches: Vec<Cache>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    /// Nothing is expected of it.
    Idle,
    #[default]
    Good,
    Warning,
    Bad,
}

/// A domain, or a cluster.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Group {
    pub name: String,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Member {
    /// Unique in the view; links refer to it.
    pub id: String,
    pub name: String,
    pub is_gateway: bool,
    pub is_self: bool,
    pub condition: Condition,
    /// A word or two under its name.
    pub note: String,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Link {
    pub from: String,
    pub to: String,
    pub condition: Condition,
}

/// One quantity for each member, such as how far it holds the frontier back.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Bars {
    pub title: &'static str,
    pub rows: Vec<Bar>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Bar {
    pub name: String,
    /// Its length, from 0 to 1.
    pub share: f64,
    pub text: String,
    pub condition: Condition,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Cache {
    pub name: String,
    pub records: u64,
    pub hidden_records: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// The share of its room that is in use, from 0 to 1.
    pub fill: f64,
}

/// A span of time, in the unit that suits it.
pub fn span(ms: u64) -> String {
    match ms {
        ..1000 => format!("{ms} ms"),
        1000..120_000 => format!("{:.1} s", ms as f64 / 1000.0),
        120_000..7_200_000 => format!("{} min", ms / 60_000),
        7_200_000..172_800_000 => format!("{} h", ms / 3_600_000),
        _ => format!("{} days", ms / 86_400_000),
    }
}
